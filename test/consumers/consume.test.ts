import { once } from "node:events";
import postgres from "postgres";
import { expect, onTestFinished, test } from "vitest";
import { startProxy } from "../../dev/proxy.ts";
import { sleep } from "../../src/core/async/time.ts";
import { consume } from "../../src/index.ts";
import { postgresDriver } from "../../src/postgres.ts";
import { freshDatabase } from "../support/database.ts";
import { logDatabase, numbers, reader, record } from "../support/durable.ts";
import { onEachServer } from "../support/versions.ts";
import { lettersOf, member, statusOf } from "./member.ts";

onEachServer((clusterUrl) => {
  test("a group goes on where it stopped, and its lag counts only its own channels", async () => {
    const db = await logDatabase(clusterUrl());
    const { name, url } = await db.role("reads");
    await db.query("select herald.grant_read($1)", [name]);
    await db.publish("c", "before the group");
    const first = await member(url);
    await db.publish("c", "1", "2");
    await first.handles("1", "2");
    await first.consumer.close();

    await db.publish("c", "3");
    await db.query("select herald.maintain()");
    await db.publish("other", "x");
    await db.publish("c", "4");
    expect(await statusOf(db)).toEqual({ active: false, lag: 2, missed: 0, dead_letters: 0 });
    await (await member(url)).handles("3", "4");
    await expect.poll(() => statusOf(db)).toMatchObject({ active: true, lag: 0 });
  });

  test("a message that keeps failing becomes a dead letter, which only its own group gets again", async () => {
    const db = await logDatabase(clusterUrl());
    const attempts = [];
    let broken = true;
    const handler = ({ payload }, { attempt }) => {
      if (payload !== "bad") return;
      attempts.push(attempt);
      if (broken) throw new Error("no\0pe");
    };
    const [ours, theirs] = [
      await member(db.url, { handler, maxAttempts: 3 }),
      await member(db.url, { group: "h" }),
    ];
    await db.publish("c", "bad", "good");
    await ours.handles("good");
    expect(await lettersOf(db)).toEqual([
      { group_name: "g", payload: "bad", attempts: 3, error: "no\\u{0}pe" },
    ]);
    expect(ours.errors).toHaveLength(3);

    expect(await db.value("select herald.retry_dead_letters('g')")).toBe(1);
    await expect.poll(() => lettersOf(db)).toMatchObject([{ attempts: 6 }]);
    broken = false;
    await db.query("select herald.retry_dead_letters(ids => array(select id from herald.dead_letters))");
    await ours.handles("good", "bad");
    expect(attempts).toEqual([1, 2, 3, 1, 2, 3, 1]);
    await expect.poll(() => lettersOf(db)).toEqual([]);
    await theirs.handles("bad", "good");
  });

  test("pruning waits for a group, and when it can wait no longer the group is told once what it missed", async () => {
    const db = await logDatabase(clusterUrl());
    await (await member(db.url)).consumer.close();
    await db.publish("c", "1", "2");
    await db.publish("other", "x");
    await db.pruneWith("retention = '0'");
    expect(await statusOf(db)).toMatchObject({ lag: 2, missed: 0 });
    await db.pruneWith("retention = '0', group_retention = '0'");
    expect(await statusOf(db)).toMatchObject({ lag: 0, missed: 2 });

    await db.publish("c", "3");
    const told = await member(db.url);
    await told.handles("3");
    expect(told.errors).toMatchObject([
      { code: "SLOW_READER", message: expect.stringContaining("missed 2") },
    ]);
    await told.consumer.close();
    const next = await member(db.url);
    await db.publish("c", "4");
    await next.handles("4");
    expect(next.errors).toEqual([]);
  });
});

test("an active group that pruning overtakes gets its gap in place, and again if onGap throws", async () => {
  const db = await logDatabase();
  const gate = Promise.withResolvers();
  const history = [];
  await member(db.url, {
    handler: ({ payload }) => history.push(payload) && gate.promise,
    onGap(gap) {
      history.push(gap);
      if (history.filter((item) => item.type).length === 1) throw new Error("not yet");
    },
  });
  await db.publishMany("c", 1500);
  await expect.poll(() => history).toEqual(["1"]);
  await db.pruneWith("retention = '0', group_retention = '0'");
  await db.publish("c", "after");
  gate.resolve();
  await expect.poll(() => history.at(-1)).toBe("after");
  const gap = { type: "gap", reason: "expired", dropped: 1500 };
  expect(history).toEqual([...numbers(1000), gap, gap, "after"]);
});

test("a group on a quiet channel does not hold pruning back", async () => {
  const db = await logDatabase();
  await member(db.url);
  await db.publishMany("other", 5);
  await expect.poll(() => db.value("select seq::int from herald.groups")).toBe(5);
});

test("a new group can start at the oldest message, on patterns", async () => {
  const db = await logDatabase();
  await db.query("select herald.publish(c, c) from unnest('{a.1,b,c,a.2}'::text[]) c");
  await (await member(db.url, { from: "oldest", channels: ["c", { pattern: "a.*" }] })).handles(
    "a.1",
    "c",
    "a.2",
  );
});

test("one member is active, and when its link dies another gets what it had not finished", async () => {
  const db = await logDatabase();
  const proxy = await startProxy(db.url);
  onTestFinished(() => proxy.close());
  let hanging: AbortSignal;
  const handler = async ({ payload }, { signal }) => {
    if (payload !== "2") return;
    hanging = signal;
    await once(signal, "abort");
    throw signal.reason;
  };
  const first = await member(proxy.url, { handler, maxAttempts: 1 });
  await expect.poll(() => first.consumer.isLeader).toBe(true);
  const second = await member(db.url, { pollMs: 20 });
  await db.publish("c", "1", "2", "3");
  await expect.poll(() => hanging && db.value("select seq::int from herald.groups")).toBe(1);
  expect(second.handled).toEqual([]);

  proxy.refuse();
  await second.handles("2", "3");
  expect(hanging.aborted).toBe(true);
  expect(first.handled).toEqual(["1"]);
  expect(await lettersOf(db)).toEqual([]);
});

test("members that close cleanly, however often, leave the next one its concurrency", async () => {
  const db = await logDatabase();
  await db.publish("c", "1", "2");
  const options = { from: "oldest", concurrency: 2, minRetryMs: 600_000, maxRetryMs: 600_000 };
  for (let count = 0; count < 4; count++) {
    const failing = await member(db.url, { ...options, handler: () => Promise.reject(new Error("no")) });
    await expect.poll(() => failing.errors).toHaveLength(2);
    await failing.consumer.close();
  }
});

test("a retry keeps its place in the order, and stops at maxAgeMs", async () => {
  const db = await logDatabase();
  const handler = ({ payload }, { attempt }) => {
    if (payload === "hopeless" || (payload === "flaky" && attempt < 2)) throw "plain text";
  };
  const group = await member(db.url, { handler, maxAttempts: Infinity, maxAgeMs: 300 });
  await db.publish("c", "flaky", "hopeless", "fine");
  await group.handles("flaky", "fine");
  expect(await lettersOf(db)).toMatchObject([{ payload: "hopeless", error: "plain text" }]);
});

test("concurrency is used and bounded, and each key keeps its order through retries", async () => {
  const db = await logDatabase();
  const running = new Set();
  let most = 0;
  let overlaps = 0;
  const group = await member(db.url, {
    concurrency: 4,
    key: ({ data }) => ({ id: data % 7 }),
    async handler({ data }, { attempt }) {
      if (running.has(data % 7)) overlaps++;
      most = Math.max(most, running.add(data % 7).size);
      await sleep(data % 3);
      running.delete(data % 7);
      if (data % 11 === 0 && attempt === 1) throw new Error("once");
    },
  });
  await db.publishMany("c", 200);
  await expect.poll(() => group.handled.length).toBe(200);
  expect({ most, overlaps }).toEqual({ most: 4, overlaps: 0 });
  const byKey = (payloads) => Object.groupBy(payloads, (payload) => payload % 7);
  expect(byKey(group.handled)).toEqual(byKey(numbers(200)));
});

test("close lets running handlers finish, starts no more, and the next member repeats nothing", async () => {
  const db = await logDatabase();
  const gate = Promise.withResolvers();
  const first = await member(db.url, {
    concurrency: 2,
    key: ({ payload }) => payload[0],
    handler: ({ payload }, { signal }) =>
      payload === "a1" && gate.promise.then(() => signal.throwIfAborted()),
  });
  await db.publish("c", "a1", "a2", "b1", "b2");
  await first.handles("b1", "b2");
  const closing = first.consumer.close();

  // This member is still the sequencer, and others depend on it.
  const live = await record(await reader(db.url), "c");
  await db.publish("c", "b3");
  await live.sees("b3");
  gate.resolve();
  await closing;
  expect(first.handled).toEqual(["b1", "b2", "a1"]);
  expect(await statusOf(db)).toMatchObject({ lag: 2 });
  await (await member(db.url)).handles("a2", "b3");
});

test("close does not wait out a retry's pause, and aborts a handler that outlasts closeTimeoutMs", async () => {
  const db = await logDatabase();
  const failing = await member(db.url, {
    handler: () => Promise.reject(new Error("no")),
    minRetryMs: 600_000,
    maxRetryMs: 600_000,
  });
  await db.publish("c", "1");
  await expect.poll(() => failing.errors).toHaveLength(1);
  await failing.consumer.close();

  let given: AbortSignal;
  const handler = (_, { signal }) => new Promise(() => (given = signal));
  const stuck = await member(db.url, { handler, closeTimeoutMs: 20 });
  await expect.poll(() => given?.aborted).toBe(false);
  await stuck.consumer.close();
  expect(given.aborted).toBe(true);
  await (await member(db.url, { pollMs: 20 })).handles("1");
});

test("bad options, a missing schema and a missing right each fail the start", async () => {
  const [db, bare] = [await logDatabase(), await freshDatabase()];
  const bad = [
    { group: "" },
    { channels: [] },
    { handler: null },
    { concurrency: 0 },
    { maxAttempts: 1.5 },
    { from: "start" },
    { codec: 1 },
    { key: "id" },
  ];
  for (const options of bad) {
    const started = consume(db.url, { group: "g", channels: "c", handler() {}, ...options });
    await expect(started).rejects.toMatchObject({ code: "INVALID_OPTION" });
  }
  await expect(member(db.url, { channels: { pattern: "a.>.b" } })).rejects.toMatchObject({
    code: "INVALID_CHANNEL",
  });
  await expect(member(bare.url)).rejects.toMatchObject({ code: "NOT_INSTALLED" });
  await expect(member((await db.role("none")).url)).rejects.toMatchObject({ code: "FORBIDDEN" });
});

test("a group works on postgres.js, dead letters included", async () => {
  const db = await logDatabase();
  const sql = postgres(db.url);
  onTestFinished(() => sql.end());
  const failures = [new Error("once")];
  const handler = () => failures.length && Promise.reject(failures.pop());
  const group = await member(postgresDriver(sql), { handler, maxAttempts: 1 });
  await db.publish("c", "1", "2");
  await group.handles("2");
  await db.query("select herald.retry_dead_letters()");
  await group.handles("2", "1");
  await expect.poll(() => statusOf(db)).toMatchObject({ lag: 0, dead_letters: 0 });
  await group.consumer.close();
  expect(group.errors).toMatchObject([{ message: "once" }]);
});
