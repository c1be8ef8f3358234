import { randomUUID } from "node:crypto";
import { expect, onTestFinished, test } from "vitest";
import { pgbouncerPath, throughPgBouncer } from "../../dev/pgbouncer.ts";
import { startPostgres } from "../../dev/postgres.ts";
import { freshDatabase } from "../support/database.ts";
import { closedPort, diagnose, installedDatabase, run } from "./run.ts";

const failure = (check, message, fix) => ({
  code: 1,
  faults: [
    { check, status: "fail", message: expect.stringMatching(message), fix: expect.stringMatching(fix) },
  ],
});

test("a healthy database passes, with a round trip timed through NOTIFY and through the log", async () => {
  const db = await installedDatabase();
  await db.query("select herald.watch('orders')");
  const { code, stdout } = await run(["doctor", "--durable"], { db });
  expect(code).toBe(0);
  expect(stdout).toMatch(/ok +listen +A message came back through NOTIFY in [\d.]+ m?s/);
  expect(stdout).toMatch(/ok +durable +A message came back through the log in [\d.]+ m?s/);
  expect(stdout).not.toMatch(/^(warn|fail)/m);
});

test("it finds a database that cannot be reached", async () => {
  const db = { url: `postgres://127.0.0.1:${closedPort}/none` };
  expect(await diagnose([], { db })).toEqual(failure("database", "ECONNREFUSED", "DATABASE_URL"));
});

test.skipIf(!pgbouncerPath)(
  "it finds a pooler in transaction mode, and passes one in session mode",
  async () => {
    const { url } = await installedDatabase();
    const through = async (mode) => diagnose([], { db: { url: await throughPgBouncer(url, mode) } });
    expect(await through("transaction")).toEqual(failure("listen", "pooler", "direct address"));
    expect(await through("session")).toEqual({ code: 0, faults: [] });
  },
);

test("it finds a filling queue with the session that holds it, and a standby", async () => {
  const primary = await startPostgres({ settings: { max_notify_queue_pages: 256 } });
  onTestFinished(primary.destroy);
  const db = await installedDatabase(primary.url);
  const holder = await db.session();
  await holder.query("listen a");
  await holder.query("begin");
  await db.query("select pg_notify('a', n || repeat('x', 7000)) from generate_series(1, 150) n");
  expect(await diagnose([], { db })).toEqual(
    failure("queue", /\d% used/, `pid ${holder.processID} .*idle in transaction`),
  );
  await holder.end();

  const standby = await startPostgres({ standbyOf: primary });
  onTestFinished(standby.destroy);
  const url = Object.assign(new URL(db.url), { port: String(standby.port) }).href;
  expect(await diagnose([], { db: { url } })).toEqual(failure("standby", "is a standby", "primary"));
});

test("it finds missing grants, and its advice mends them", async () => {
  const db = await installedDatabase();
  const role = `O'Reader ${randomUUID()}`;
  await db.query(`create role "${role}" login password 'herald'`);
  const asRole = { url: Object.assign(new URL(db.url), { username: role }).href };
  expect(await diagnose([], { db: asRole })).toMatchObject({
    code: 0,
    faults: [{ check: "grants", status: "warn" }],
  });
  const found = await diagnose(["--durable"], { db: asRole });
  expect(found).toEqual(failure("grants", "may not read or publish", "grant_listen.*grant_publish"));
  const [listen, publish] = found.faults[0].fix.split("run: ")[1].split(";");
  await db.query(listen);
  expect(await diagnose(["--durable"], { db: asRole })).toMatchObject({
    code: 0,
    faults: [{ status: "warn", message: expect.stringContaining("fine if it only listens") }],
  });
  await db.query(publish);
  expect(await diagnose(["--durable"], { db: asRole })).toEqual({ code: 0, faults: [] });
});

test("it finds a schema that is missing, emptied, old or new", async () => {
  expect(await diagnose([], { db: await freshDatabase() })).toMatchObject({
    code: 0,
    faults: [{ check: "schema", status: "warn" }],
  });
  const db = await installedDatabase();
  await db.query("truncate herald.log_state, herald.settings");
  expect(await diagnose([], { db })).toEqual(failure("schema", "lost its tables' rows", "pgherald install"));
  await db.query("drop function herald.schema_version");
  expect(await diagnose([], { db })).toEqual(failure("schema", "too old", "pgherald install"));
  await db.query("insert into herald.migrations (version, name) values (999, 'later')");
  expect(await diagnose([], { db })).toEqual(failure("schema", "too new", "Upgrade"));
});

test("it finds a disabled trigger, and its advice makes the same watch again", async () => {
  const db = await installedDatabase();
  await db.query("select herald.watch('orders', 'o.{item}', '{id,total}', '{insert}', $1)", [
    "item <> 'tea'",
  ]);
  const healthy = await db.query("select * from herald.watches");
  await db.query("alter table orders disable trigger user");
  const found = await diagnose([], { db });
  expect(found).toEqual(failure("triggers", "orders.* is disabled", "pgherald watch orders"));
  await run([], { db, shell: `{} ${found.faults[0].fix.split(": pgherald ")[1]}` });
  expect(await db.query("select * from herald.watches")).toEqual(healthy);
});

test("it finds a condition that a renamed enum label has broken, also on a table with no index", async () => {
  const db = await installedDatabase();
  await db.query(`create type state as enum ('new'); alter table orders add state state;
    select herald.watch('orders', 'o.{item}', condition => $$state = 'new'$$, rows => true)`);
  await db.query("alter type state rename value 'new' to 'fresh'");
  expect((await diagnose([], { db })).faults).toContainEqual(
    expect.objectContaining({
      status: "fail",
      message: expect.stringContaining("a load of its rows failed"),
      fix: expect.stringMatching(/enum label.*pgherald watch orders/),
    }),
  );
});

test("it tries a load of rows, and says that listeners bypass row-level security", async () => {
  const db = await installedDatabase();
  await db.query(`create function fails(int) returns boolean immutable language plpgsql as 'begin raise division_by_zero; end';
    insert into orders (item) values ('tea'); select herald.watch('orders', condition => 'fails(id::int)', rows => true)`);
  const noReader = { check: "log", status: "warn" };
  expect(await diagnose([], { db })).toMatchObject({
    code: 1,
    faults: [
      { check: "triggers", status: "fail", message: expect.stringMatching(/rows failed.*22012/) },
      noReader,
    ],
  });
  await db.query(
    "alter table orders enable row level security; select herald.watch('orders', rows => true), herald.maintain()",
  );
  expect(await diagnose([], { db })).toMatchObject({
    faults: [{ check: "triggers", status: "warn", message: expect.stringContaining("bypass") }, noReader],
  });
});

test("it finds a log that nobody reads", async () => {
  const db = await installedDatabase();
  await db.query("select herald.watch('orders', durable => true)");
  await db.query("insert into orders (item) values ('tea')");
  expect(await diagnose([], { db })).toEqual(failure("log", "Nobody reads the log.*1 message", "--durable"));
});
