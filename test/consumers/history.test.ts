// A group's place and its messages' ids, when the log is emptied or the database goes back.
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { startPostgres } from "../../dev/postgres.ts";
import { startProxy } from "../../dev/proxy.ts";
import { install } from "../../src/index.ts";
import { logDatabase, numbers, reader, record } from "../support/durable.ts";
import { member } from "./member.ts";

const LOST_PLACE = { type: "gap", reason: "expired" };
const later = numbers(12).map((number) => `later ${number}`);

test.for([
  ["is emptied", "delete from herald.log", false],
  ["is emptied under a running member", "truncate herald.log", true],
  ["is replaced", "delete from herald.log; update herald.log_state set name = 'another'", false],
])("when the log %s, a group is told once and handles all that follows", async ([, change, running]) => {
  const db = await logDatabase();
  const gaps = [];
  const join = () => member(db.url, { onGap: (gap) => gaps.push(gap) });
  const first = await join();
  await db.publishMany("c", 10);
  await expect.poll(() => db.value("select seq::int from herald.groups")).toBe(10);
  if (!running) await first.consumer.close();

  await db.query(change);
  await db.publish("c", ...later);

  const next = running ? first : await join();
  await next.handles(running ? numbers(10) : [], later);
  await next.consumer.close();
  await db.publish("c", "last");
  await (await join()).handles("last");
  expect(gaps).toEqual([LOST_PLACE]);
});

test("a truncate is told to a group and a reader that had not begun, and pruning does not hide it", async () => {
  const db = await logDatabase();
  await (await member(db.url)).consumer.close();
  const since = await db.value("select herald.cursor_at(0)");
  await db.publish("c", "lost");
  await db.query(
    "select herald.maintain(); set local session_replication_role = replica; truncate herald.log",
  );
  await (await record(await reader(db.url), "c", { since })).sees("gap:expired");
  await db.publish("other", "pruned");
  await db.pruneWith("retention = '0', group_retention = '0'");
  await db.publish("c", "kept");

  const group = await member(db.url);
  await group.handles("kept");
  expect(group.errors).toMatchObject([
    { code: "SLOW_READER", message: expect.stringContaining("emptied or replaced") },
  ]);
});

test.for([
  ["before", ["next"], []],
  ["after", [], ["next"]],
])(
  "a group at the very start of a log that lost its data is told once, with a message %s it joins",
  async ([, before, after]) => {
    const db = await logDatabase();
    const gaps = [];
    const join = () => member(db.url, { onGap: (gap) => gaps.push(gap) });
    const first = await join();
    await db.publish("c", "handled");
    await first.handles("handled");
    await first.consumer.close();
    // Pruning an entire log is no loss, and it then stops at the group's place.
    await db.pruneWith("retention = '0'");
    await db.publish("c", "lost");
    await db.pruneWith("retention = '0'");
    expect(await db.value("select lost_place from herald.groups")).toBe(false);
    await db.query("delete from herald.log");

    await db.publish("c", ...before);
    const next = await join();
    await expect.poll(() => gaps).toEqual([LOST_PLACE]);
    await db.publish("c", ...after);
    await next.handles("next");
    expect(gaps).toEqual([LOST_PLACE]);
  },
);

test.for([
  ["a restore from before it began", "delete from herald.groups", []],
  [
    "emptying the tables",
    "truncate herald.groups, herald.log, herald.log_state, herald.pending cascade",
    ["meanwhile"],
  ],
])("a running member is told when its group is removed by %s", async ([, change, recovered]) => {
  const db = await logDatabase();
  const proxy = await startProxy(db.url);
  onTestFinished(() => proxy.close());
  await db.publish("c", "before the group");
  const gaps = [];
  const group = await member(proxy.url, { onGap: (gap) => gaps.push(gap) });
  await db.publish("c", "first");
  await group.handles("first");

  proxy.refuse();
  await expect.poll(() => db.value("select herald.leader_pid('group:g')")).toBeNull();
  await db.query(change);
  await install(db.url);
  await db.publish("c", "meanwhile");
  proxy.restore();

  await expect.poll(() => gaps).toEqual([LOST_PLACE]);
  await db.publish("c", "last");
  await group.handles("first", recovered, "last");
  expect(gaps).toEqual([LOST_PLACE]);
});

test("a handler that outlasts a truncate does not move its group in the new log", async () => {
  const db = await logDatabase();
  const [started, release] = [Promise.withResolvers<void>(), Promise.withResolvers<void>()];
  const group = await member(db.url, {
    handler({ payload }) {
      if (payload !== "3") return;
      started.resolve();
      return release.promise;
    },
  });
  await db.publishMany("c", 3);
  await started.promise;
  await db.query("truncate herald.log");
  await db.publish("c", ...later);
  // Any member that takes over sends every lost group back to the start.
  await (await member(db.url, { group: "other", from: "oldest" })).handles(later);
  release.resolve();
  await group.handles(numbers(3), later);
});

test("an attempt that is counted after a truncate does not move its group in the new log", async () => {
  const db = await logDatabase();
  const first = await member(db.url);
  await db.publishMany("c", 3);
  await first.handles(numbers(3));
  await first.consumer.close();
  await db.query("truncate herald.log; select herald.reset_lost_groups()");
  expect(await db.value("select herald.count_attempt(name, 4) from herald.groups")).toBe(1);
  await db.publish("c", ...later);
  await (await member(db.url, { onGap() {} })).handles(later);
});

test("a log that is emptied again during onGap gives a second gap", async () => {
  const db = await logDatabase();
  await (await member(db.url)).consumer.close();
  await db.query("truncate herald.log");
  const gaps = [];
  await member(db.url, {
    async onGap(gap) {
      if (gaps.push(gap) > 1) return;
      await db.publish("c", "lost");
      await db.query("select herald.maintain()");
      await db.query("truncate herald.log; select herald.reset_lost_groups()");
    },
  });
  await expect.poll(() => gaps).toEqual([LOST_PLACE, LOST_PLACE]);
});

test("a message has one id for a listener, on each attempt, and as a retried dead letter", async () => {
  const db = await logDatabase();
  const live = await record(await reader(db.url), "c");
  const ids = [];
  const handler = ({ id }) => ids.push(id) < 3 && Promise.reject(new Error("not yet"));
  const group = await member(db.url, { maxAttempts: 2, handler });
  await db.publish("c", "1");
  await expect.poll(() => db.value("select herald.retry_dead_letters()")).toBe(1);
  await group.handles("1");
  await db.publish("c", "1");
  await live.sees("1", "1");
  await group.handles("1", "1");

  const [first, second] = live.events.map(({ id }) => id);
  expect(first).not.toBe(second);
  expect(ids).toEqual([first, first, first, second]);
});

test("after a standby that lacks the sequencer's commit is promoted, a message keeps its id and no other takes one", async () => {
  const primary = await startPostgres();
  onTestFinished(() => primary.destroy());
  const db = await logDatabase(primary.url);
  const since = await db.value("select herald.cursor_at(0)");
  await db.publish("c", "survives");
  // The standby is a copy from here, and cannot reach its primary.
  const standby = await startPostgres({ standbyOf: primary, settings: { primary_conninfo: "" } });
  onTestFinished(() => standby.destroy());
  const before = await record(await reader(db.url), "c", { since });
  await db.publish("c", "lost");
  await before.sees("survives", "lost");

  const url = Object.assign(new URL(db.url), { port: standby.port }).href;
  const promoted = await db.session(url);
  await promoted.query("select pg_promote()");
  await promoted.query("select herald.publish('c', 'new')");
  const after = await record(await reader(url), "c", { since });
  await after.sees("survives", "new");

  expect(after.events[0].cursor).not.toBe(before.events[0].cursor);
  expect(after.events[0].id).toBe(before.events[0].id);
  expect(after.events[1].id).not.toBe(before.events[1].id);
});

test("a member that was busy through a restore in place acknowledges nothing of the new history", async () => {
  const db = await logDatabase();
  const binDir = await db.value("select setting from pg_config where name = 'BINDIR'");
  const program = (name, args, input) => execFileSync(join(binDir, name), [...args, db.url], { input });
  const [busy, released] = [Promise.withResolvers(), Promise.withResolvers()];
  const batch = (name, count) => numbers(count).map((number) => `${name} ${number}`);
  const group = await member(db.url, {
    async handler({ payload }) {
      if (payload !== "lost 15") return;
      busy.resolve();
      await released.promise;
    },
  });
  await db.publish("c", ...batch("kept", 5));
  await expect.poll(() => db.value("select seq::int from herald.groups")).toBe(5);
  const dump = program("pg_dump", ["--clean"]);
  await db.publish("c", ...batch("lost", 15));
  await busy.promise;
  await expect.poll(() => db.value("select seq::int from herald.groups")).toBe(19);

  program("psql", ["-qX1", "-v", "ON_ERROR_STOP=1"], dump);
  await db.publish("c", ...batch("new", 30));
  await db.query("select herald.maintain()");
  released.resolve();

  await group.handles(batch("kept", 5), batch("lost", 15), batch("new", 30));
});
