import { expect, test } from "vitest";
import { consume } from "../../src/index.ts";
import { SCHEMA_VERSION } from "../../src/schema/version.ts";
import { newRole } from "../sql/servers.ts";
import { freshDatabase } from "../support/database.ts";
import { installedDatabase, overhear, run } from "./run.ts";

test("install --print needs no database, and its SQL is what install would run", async () => {
  const db = await freshDatabase();
  await db.query((await run(["install", "--print"])).stdout);
  expect(await run(["install"], { db })).toEqual({
    code: 0,
    stdout: "",
    stderr: expect.stringContaining("up to date"),
  });
});

test("uninstall keeps stored messages unless it is forced", async () => {
  const db = await installedDatabase();
  await db.query("select herald.publish('a', 'kept')");
  expect(await run(["uninstall"], { db })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("--force"),
  });
  expect(await db.query("select payload from herald.pending")).toEqual([{ payload: "kept" }]);
  expect(await run(["uninstall", "--force"], { db })).toMatchObject({ code: 0 });
  expect(await db.query("select from pg_namespace where nspname = 'herald'")).toEqual([]);
});

test("watch takes the options of herald.watch, lists what is watched, and unwatch undoes it", async () => {
  const db = await installedDatabase();
  const heard = await overhear(db, "big.tea");
  const options = [
    "--channel",
    "big.{item}",
    "--columns",
    "id, total",
    "--operations",
    "insert",
    "--condition",
    "total > 5",
  ];
  expect(await run(["watch", "orders", ...options], { db })).toMatchObject({ code: 0, stdout: "" });
  await db.query("insert into orders (item, total) values ('tea', 1), ('tea', 9); delete from orders");
  expect((await run(["watch"], { db })).stdout).toMatch(
    /\norders +big.\{item\} +notify +insert +id,total +total > 5\n/,
  );

  await run(["unwatch", "orders"], { db });
  await db.query("insert into orders (item, total) values ('tea', 9)");
  expect((await heard()).map((payload) => JSON.parse(payload).new)).toEqual([{ id: 2, total: 9 }]);
  expect((await run(["watch", "--json"], { db })).stdout).toBe("[]\n");
});

test("watches are named, listed and removed one by one, and doctor finds what slows them", async () => {
  const db = await installedDatabase();
  await run(["watch", "orders"], { db });
  await run(["watch", "orders", "--name", "by_item", "--channel", "item.{item}", "--rows"], { db });
  expect((await run(["watch"], { db })).stdout).toMatch(
    /\norders +orders +notify.*\norders \(by_item\) +item.\{item\} +rows /,
  );
  await db.query("alter table orders alter id type numeric");
  const { stdout } = await run(["doctor"], { db });
  expect(stdout).toMatch(/No index serves.*create index on public.orders \(item, id\);/s);
  expect(stdout).toMatch(/slow, general path.*select herald.compile_watches\(\);/s);
  await run(["unwatch", "orders", "--name", "by_item"], { db });
  expect(await db.query("select name from herald.watches")).toEqual([{ name: null }]);
});

test("watch finds a table whose quotes the shell took, and suggests one for a typo", async () => {
  const db = await installedDatabase();
  await db.query(`create table "Line Item" (id int primary key)`);
  const { stdout } = await run(["watch", "Line Item", "--json"], { db });
  expect(JSON.parse(stdout)).toEqual({ table: '"Line Item"', channel: "Line Item", durable: false });
  expect(await run(["watch", "order"], { db })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("Did you mean orders?"),
  });
});

test("status works without the schema", async () => {
  const db = await freshDatabase();
  expect(await run(["status"], { db })).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/not installed.*\nQueue +[\w .]+% used/),
  });
});

test("status shows a group's lag and dead letters, which dead-letters lists, retries and discards", async () => {
  const db = await installedDatabase();
  const member = (handler) =>
    consume(db.url, { group: "billing", channels: "orders", handler, maxAttempts: 1, onError() {} });
  const letters = () => db.query("select id::int from herald.dead_letters order by id");
  const failing = await member(() => {
    throw new Error("no \x1b[2Jcard");
  });
  await db.query(
    "select herald.watch('orders', durable => true), herald.publish('orders', 'a'), herald.publish('orders', 'b')",
  );
  await expect.poll(letters).toHaveLength(2);
  await failing.close();
  await db.query("select herald.publish('orders', 'c')");

  expect(JSON.parse((await run(["status", "--json"], { db })).stdout)).toMatchObject({
    schemaVersion: SCHEMA_VERSION,
    queueUsage: expect.any(Number),
    watches: [{ table: "orders", durable: true }],
    log: { messages: 2, backlog: 1, sequencer: false, retentionMs: 86_400_000 },
    groups: [{ name: "billing", active: false, lag: 1, deadLetters: 2 }],
  });
  expect((await run(["status"], { db })).stdout).toMatch(
    /Backlog +1 message.*billing +orders +none +1 \(oldest .*\) +0 +2/s,
  );
  const listed = await run(["dead-letters", "--limit", "1"], { db });
  expect(listed.stdout).toMatch(/\n1 +billing +orders +.* ago +1 +.*no \\u001b\[2Jcard +a\n$/);
  expect(listed.stderr).toContain("Showing 1 of 2");

  expect(await run(["dead-letters", "--group", "biling", "--retry"], { db })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("are: billing"),
  });
  expect(await run(["dead-letters", "--id", "1,7", "--discard"], { db })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("no dead letter 7"),
  });
  expect((await run(["dead-letters", "--id", "2", "--discard", "--json"], { db })).stdout).toBe(
    '{"discarded":1}\n',
  );
  expect((await run(["dead-letters", "--retry", "--json"], { db })).stdout).toBe('{"retried":1}\n');
  const handled = [];
  await using _ = await member(({ payload }) => void handled.push(payload));
  await expect.poll(() => handled.toSorted()).toEqual(["a", "c"]);
  await expect.poll(letters).toEqual([]);
});

test("uninstall says how to drop the functions that belong to another role", async () => {
  const db = await freshDatabase();
  const [installer, owner] = [await newRole(db), await newRole(db)];
  await db.query(`grant create on database ${new URL(db.url).pathname.slice(1)} to ${installer.name};
    create schema shop authorization ${owner.name}; grant usage on schema shop to ${installer.name}`);
  await run(["install", "--url", installer.url]);
  await db.query(`select herald.grant_publish('${owner.name}'); set role ${owner.name};
    create table shop.t (id int primary key); select herald.watch('shop.t', rows => true); reset role`);
  const { stderr } = await run(["uninstall", "--url", installer.url]);
  expect(stderr).toContain(`Only ${owner.name} can drop`);
  await db.query(`${stderr.split("run: ")[1]} drop table shop.t; drop schema shop`);
});
