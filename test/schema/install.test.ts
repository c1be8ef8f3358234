// Installing, upgrading, checking and removing the schema.
import pg from "pg";
import { expect, onTestFinished, test } from "vitest";
import type { Query } from "../../src/drivers/sql-driver.ts";
import { install, uninstall } from "../../src/schema/install.ts";
import { migrations } from "../../src/schema/migrations.ts";
import { installScript } from "../../src/schema/script.ts";
import { requireSchema, SCHEMA_VERSION } from "../../src/schema/version.ts";
import { installed, newRole } from "../sql/servers.ts";
import { type Database, freshDatabase } from "../support/database.ts";
import { onEachServer } from "../support/versions.ts";

const check = (db: Database) => requireSchema(db.query as Query);

test("the migrations are numbered from 1 to the version that the code knows", () => {
  expect(migrations.map(({ name }) => Number.parseInt(name, 10))).toEqual(
    Array.from({ length: SCHEMA_VERSION }, (_, index) => index + 1),
  );
});

test("a wrong password is CONNECTION_FAILED, and is not shown", async () => {
  const db = await freshDatabase();
  const error = await install(Object.assign(new URL(db.url), { password: "hunter2" }).href).catch((e) => e);
  expect(error).toMatchObject({ code: "CONNECTION_FAILED", message: expect.not.stringContaining("hunter2") });
});

test("a pool of one is borrowed, and comes back as it was", async () => {
  const db = await freshDatabase();
  const pool = new pg.Pool({ connectionString: db.url, max: 1 });
  onTestFinished(() => pool.end());
  const settings = async () =>
    (await pool.query("select name, setting from pg_settings where name !~ '^plpgsql'")).rows;
  const before = await settings();
  await install(pool);
  expect(await settings()).toEqual(before);
  await check(db);
});

onEachServer((url) => {
  test("installs that run at once all succeed, even where transactions are serializable", async () => {
    const db = await freshDatabase(url());
    await db.query(`alter database ${db.name} set default_transaction_isolation = serializable`);
    await expect(check(db)).rejects.toMatchObject({ code: "NOT_INSTALLED" });
    await Promise.all([1, 2, 3, 4].map(() => install(db.url)));
    await install(db.url);
    await check(db);
    expect(await db.query("select version from herald.schema_version()")).toEqual([
      { version: SCHEMA_VERSION },
    ]);
  });

  test("the script runs twice inside a tool's transaction, keeps its search_path, and rolls back with it", async () => {
    const db = await freshDatabase(url());
    const tool = await db.session();
    await tool.query(`begin; set local search_path = "Mine"; ${installScript()} ${installScript()}`);
    expect((await tool.query("show search_path")).rows).toEqual([{ search_path: '"Mine"' }]);
    await tool.query("rollback");
    await expect(check(db)).rejects.toMatchObject({ code: "NOT_INSTALLED" });
  });

  test("an older schema is NOT_INSTALLED until it is upgraded, and a newer one is refused", async () => {
    const db = await freshDatabase(url());
    await db.query(`${migrations[0]?.sql} insert into herald.migrations values (1, 'first')`);
    await expect(check(db)).rejects.toMatchObject({
      code: "NOT_INSTALLED",
      message: expect.stringContaining("version 1"),
    });
    await install(db.url);
    await check(db);

    await db.query("insert into herald.migrations values (999, 'later')");
    for (const call of [() => check(db), () => install(db.url), () => uninstall(db.url, { force: true })]) {
      await expect(call()).rejects.toMatchObject({
        code: "UNSUPPORTED",
        message: expect.stringContaining("Upgrade"),
      });
    }
    await expect(db.query(installScript())).rejects.toThrow(/newer than this script/);
  });

  test("a role needs only an empty schema of its own, and other roles then need nothing", async () => {
    const db = await freshDatabase(url());
    const [owner, other] = [await newRole(db), await newRole(db)];
    await expect(install(owner.url)).rejects.toMatchObject({ code: "FORBIDDEN" });
    await db.query(`create schema herald authorization ${owner.name};
      alter default privileges for role ${owner.name} revoke execute on functions from public;
      create table t (id int primary key, tenant text); alter table t owner to ${other.name}`);
    await install(owner.url);
    await install(other.url);
    const session = await db.session(other.url);
    await session.query(`select herald.watch('t', 't.{tenant}', '{id}', condition => 'id > 0');
      insert into t values (1, 'a.b'); update t set id = 2; truncate t`);
    expect((await session.query("select channel from herald.watches")).rows).toEqual([
      { channel: "t.{tenant}" },
    ]);
    await expect(uninstall(other.url)).rejects.toMatchObject({ code: "FORBIDDEN" });
    expect(await uninstall(owner.url)).toBe(true);
  });

  test("the installer's default privileges give nobody a right to the log", async () => {
    const db = await freshDatabase(url());
    const app = await newRole(db);
    await db.query(`alter default privileges grant all on tables to ${app.name}, public;
      alter default privileges grant all on sequences to ${app.name};
      alter default privileges grant all on functions to ${app.name}`);
    await install(db.url);
    const session = await db.session(app.url);
    await session.query("set row_security = on");
    for (const sql of [
      "select from herald.log",
      "delete from herald.pending",
      "delete from herald.migrations",
      "select setval('herald.pending_id_seq', 1)",
      "select herald.publish('a', 'b')",
    ]) {
      await expect(session.query(sql), sql).rejects.toThrow(/permission denied/);
    }
    await install(app.url);
  });

  test("someone else's schema of the same name is left alone", async () => {
    const db = await freshDatabase(url());
    await db.query("create schema herald; create table herald.news ()");
    await expect(install(db.url)).rejects.toThrow(/not pgherald's/);
    expect(await uninstall(db.url, { force: true })).toBe(false);
    expect(await db.query("select tablename from pg_tables where schemaname = 'herald'")).toEqual([
      { tablename: "news" },
    ]);
  });

  test("uninstall removes every trigger, and the tables go on", async () => {
    const db = await installed(
      url(),
      `create table t (id int) partition by hash (id);
       create table leaf partition of t for values with (modulus 1, remainder 0);
       select herald.watch('t', durable => true)`,
    );
    expect([await uninstall(db.url), await uninstall(db.url)]).toEqual([true, false]);
    expect(await db.query("insert into t values (1); select from pg_trigger")).toEqual([]);
  });

  test.for([
    ["herald.pending", "select herald.publish('a', 'b')"],
    ["herald.log", "select herald.publish('a', 'b'); select herald.sequence()"],
    [
      "herald.dead_letters",
      `insert into herald.groups (name, channels, names, seq) values ('g', '{a}', '{}', 0);
       insert into herald.dead_letters (group_name, cursor, channel, payload, attempts, error)
       values ('g', 'c', 'a', 'b', 1, 'failed')`,
    ],
    ["view mine", "create view mine as select * from herald.watches"],
  ])("uninstall needs force to drop %s", async ([what, setup]) => {
    const db = await installed(url(), setup ?? "");
    await expect(uninstall(db.url)).rejects.toMatchObject({
      code: "FORBIDDEN",
      message: expect.stringContaining(what ?? ""),
    });
    await check(db);
    expect(await uninstall(db.url, { force: true })).toBe(true);
  });
});
