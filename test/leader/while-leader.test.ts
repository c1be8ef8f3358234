import { once } from "node:events";
import { expect, onTestFinished, test } from "vitest";
import { pgbouncerPath, throughPgBouncer } from "../../dev/pgbouncer.ts";
import { startProxy } from "../../dev/proxy.ts";
import { sleep } from "../../src/core/async/time.ts";
import { whileLeader } from "../../src/index.ts";
import { freshDatabase } from "../support/database.ts";
import { QUICK } from "../support/durable.ts";

async function stand(url, name, work, options = {}) {
  const leadership = await whileLeader(url, name, work, { ...QUICK, probe: false, onError() {}, ...options });
  onTestFinished(() => leadership.close());
  return leadership;
}

/** Work that notes its start and its abort. */
const noting = (history, who) => async (signal) => {
  history.push(`${who} starts`);
  await once(signal, "abort");
  history.push(`${who} aborts`);
};

async function proxyFor(db) {
  const proxy = await startProxy(db.url);
  onTestFinished(() => proxy.close());
  return proxy;
}

test("one process leads for each name, and on close another takes over only once the work has ended", async () => {
  const db = await freshDatabase();
  const history = [];
  const states = [];
  const cleanUp = Promise.withResolvers();
  const work = (signal) => noting(history, "a")(signal).then(() => cleanUp.promise);
  const a = await stand(db.url, "job", work, { onState: (state) => states.push(state) });
  await expect.poll(() => a.isLeader).toBe(true);
  const b = await stand(db.url, "job", noting(history, "b"), { pollMs: 5 });
  await expect.poll(() => b.state).toBe("standby");

  const closing = a.close();
  const other = await stand(db.url, "another job", noting([], "c"));
  await expect.poll(() => other.isLeader).toBe(true);
  expect(history).toEqual(["a starts", "a aborts"]);
  cleanUp.resolve();
  await closing;
  await expect.poll(() => history).toEqual(["a starts", "a aborts", "b starts"]);
  expect(states).toEqual(["leading", "standby", "closed"]);
});

test("a leader that closes tells the others, who do not wait for their next poll", async () => {
  const db = await freshDatabase();
  const stop = new AbortController();
  const a = await stand(db.url, "job", noting([], "a"), { signal: stop.signal });
  await expect.poll(() => a.isLeader).toBe(true);
  const b = await stand(db.url, "job", noting([], "b"), { pollMs: Infinity });
  await expect.poll(() => b.state).toBe("standby");
  stop.abort();
  await a.closed;
  await expect.poll(() => b.isLeader).toBe(true);
});

test("on a frozen link the work is aborted first, and then the server frees the lock for another", async () => {
  const db = await freshDatabase();
  const proxy = await proxyFor(db);
  const history = [];
  const timing = { heartbeatMs: 100, heartbeatTimeoutMs: 600, minBackoffMs: 60_000, maxBackoffMs: 60_000 };
  const a = await stand(proxy.url, "job", noting(history, "a"), timing);
  await expect.poll(() => a.isLeader).toBe(true);
  await stand(db.url, "job", noting(history, "b"), { pollMs: 10, takeoverDelayMs: 0 });
  proxy.freeze();
  await expect.poll(() => history).toHaveLength(3);
  expect(history).toEqual(["a starts", "a aborts", "b starts"]);
  expect(a.state).toBe("disconnected");
});

test("after a lost connection the work starts again, but not before its last run has ended", async () => {
  const db = await freshDatabase();
  const proxy = await proxyFor(db);
  const history = [];
  const reasons = [];
  await stand(proxy.url, "job", async (signal) => {
    await noting(history, "a")(signal);
    reasons.push(signal.reason.code);
    if (reasons.length === 1) await sleep(400);
    history.push("a ends");
  });
  await expect.poll(() => history).toHaveLength(1);
  proxy.cut();
  await expect.poll(() => history).toEqual(["a starts", "a aborts", "a ends", "a starts"]);
  expect(reasons).toEqual(["CONNECTION_FAILED"]);
});

test("work that throws or returns is started again after a growing pause, and onError hears of throws", async () => {
  const db = await freshDatabase();
  const starts = [];
  const errors = [];
  const work = () => {
    if (starts.push(performance.now()) % 2) throw new Error(`run ${starts.length}`);
  };
  const onError = (error) => errors.push(error.message);
  await stand(db.url, "job", work, { minBackoffMs: 20, maxBackoffMs: 60_000, takeoverDelayMs: 0, onError });
  await expect.poll(() => starts.length).toBeGreaterThanOrEqual(5);
  expect(errors.slice(0, 3)).toEqual(["run 1", "run 3", "run 5"]);
  expect(starts[4] - starts[3]).toBeGreaterThan(75);
});

test("close gives up the lock after closeTimeoutMs when the work ignores its signal", async () => {
  const db = await freshDatabase();
  const a = await stand(db.url, "job", () => new Promise(() => {}), { closeTimeoutMs: 20 });
  await expect.poll(() => a.isLeader).toBe(true);
  await a.close();
  const b = await stand(db.url, "job", noting([], "b"), { pollMs: 10 });
  await expect.poll(() => b.isLeader).toBe(true);
});

test("a database that is away fails the start, unless it is lazy", async () => {
  const db = await freshDatabase();
  const proxy = await proxyFor(db);
  proxy.refuse();
  await expect(stand(proxy.url, "job", () => {})).rejects.toMatchObject({ code: "CONNECTION_FAILED" });
  const lazy = await stand(proxy.url, "job", noting([], "a"), { lazy: true });
  expect(lazy.state).toBe("disconnected");
  proxy.restore();
  await expect.poll(() => lazy.isLeader).toBe(true);
});

test("a bad name, work or option, or a signal that has aborted, is refused", async () => {
  const { url } = await freshDatabase();
  const work = () => {};
  for (const args of [["", work], ["a\0", work], [7, work], ["job"], ["job", work, { pollMs: 0 }]]) {
    await expect(whileLeader(url, ...args)).rejects.toMatchObject({ code: "INVALID_OPTION" });
  }
  await expect(whileLeader(url, "job", work, { signal: AbortSignal.abort("why") })).rejects.toBe("why");
});

test.skipIf(!pgbouncerPath)(
  "a pooler is refused in transaction mode, where a lock means nothing, and works in session mode",
  async () => {
    const db = await freshDatabase();
    const through = async (mode) =>
      stand(await throughPgBouncer(db.url, mode), "job", noting([], mode), { probe: true });
    await expect(through("transaction")).rejects.toMatchObject({ code: "LISTEN_UNSUPPORTED" });
    const leadership = await through("session");
    await expect.poll(() => leadership.isLeader).toBe(true);
  },
);
