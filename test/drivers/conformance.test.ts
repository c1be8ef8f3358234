// What every driver must do, and then what every driver on Postgres must do.
import pg from "pg";
import createSubscriber from "pg-listen";
import postgres from "postgres";
import { describe, expect, onTestFinished, test } from "vitest";
import { startProxy } from "../../dev/proxy.ts";
import { connect, memoryDriver, mergeDrivers } from "../../src/index.ts";
import { pgListenDriver } from "../../src/pg-listen.ts";
import { postgresDriver } from "../../src/postgres.ts";
import { freshDatabase } from "../support/database.ts";
import { nextStatus, range, read, recorder, take } from "../support/events.ts";

const ended = (resource) => {
  onTestFinished(() => resource.end());
  return resource;
};

const onPostgres = {
  "pg, from a URL": (url) => url,
  "pg, from a pool": (url) => ended(new pg.Pool({ connectionString: url }).on("error", () => {})),
  "postgres.js": (url) => postgresDriver(ended(postgres(url, { transform: postgres.camel }))),
  "pg-listen": async (url) => {
    const subscriber = createSubscriber({ connectionString: url });
    await subscriber.connect();
    return pgListenDriver(subscriber);
  },
  merge: (url) => mergeDrivers({ main: url, other: memoryDriver() }),
};

async function open(kind, options = {}) {
  const rig = {};
  if (kind === "memory") {
    const driver = memoryDriver();
    Object.assign(rig, {
      target: driver,
      send: (channel, text) => driver.notify(channel, text, {}),
      burst: (channel, count) => Promise.all(range(1, count).map((n) => driver.notify(channel, `${n}`, {}))),
      goAway: () => driver.disconnect({ stayDown: true }),
      comeBack: () => driver.restore(),
    });
  } else {
    const db = await freshDatabase();
    const proxy = await startProxy(db.url);
    const target = await onPostgres[kind](proxy.url);
    onTestFinished(() => proxy.close());
    Object.assign(rig, {
      db,
      proxy,
      target,
      send: (channel, text) => db.query("select pg_notify($1, $2)", [channel, text]),
      burst: (channel, count) =>
        db.query("select count(pg_notify($1, n::text)) from generate_series(1, $2) n", [channel, count]),
      goAway: proxy.refuse,
      comeBack: proxy.restore,
      backends: () =>
        db.query(
          "select pid from pg_stat_activity where datname = $1 and backend_type = 'client backend' and application_name <> 'test'",
          [db.name],
        ),
    });
  }
  const errors = [];
  const states = [];
  const herald = await connect(rig.target, {
    minBackoffMs: 5,
    maxBackoffMs: 40,
    onError: (error) => errors.push(error),
    ...options,
  });
  onTestFinished(() => herald.close());
  herald.on("status", ({ state }) => states.push(state));
  const notify = (channel, data) => herald.notify(channel, data, { source: "main" });
  return { ...rig, herald, notify, errors, states };
}

describe.each(["memory", ...Object.keys(onPostgres)])("%s", (kind) => {
  test("names are used exactly as written, and bad ones are refused", async () => {
    const { herald, send, notify } = await open(kind);
    const names = ["OrderEvents", 'a"; select 1; --', "a.*", "ü ✓\\'$1", "x".repeat(63)];
    const subscription = await herald.listen(names);
    await send("orderevents", "0");
    for (const name of names) await notify(name, 1);
    expect((await take(subscription, names.length)).map(({ channel }) => channel)).toEqual(names);
    for (const name of ["x".repeat(64), "é".repeat(32), "", "a\0b"]) {
      await expect(herald.listen(name)).rejects.toMatchObject({ code: "INVALID_CHANNEL" });
      await expect(notify(name, 1)).rejects.toMatchObject({ code: "INVALID_CHANNEL" });
    }
  });

  test("any text arrives as it was sent, and no number is rounded", async () => {
    const { herald, send, errors } = await open(kind);
    const subscription = await herald.listen("a");
    const uuid = "0b5f7a52-3c1e-4d0a-9f1b-6f0d2c9e8a11";
    const payloads = ["", uuid, '{ "id" : 9007199254740993 }', "😀'\\"];
    for (const payload of payloads) await send("a", payload);
    const events = await take(subscription, 4);
    expect(events.map(({ payload }) => payload)).toEqual(payloads);
    expect(events.map(({ data }) => data)).toEqual([undefined, uuid, { id: "9007199254740993" }, "😀'\\"]);
    expect(errors).toEqual([]);
  });

  test("concurrent sends keep their order and never collapse, and a bad one fails alone", async () => {
    const { herald, notify } = await open(kind);
    const subscription = await herald.listen("a");
    const largest = "x".repeat(7_997);
    const values = ["x", "y", "x", "x", largest, `${largest}x`, undefined, undefined, ...range(1, 2_500)];
    const results = await Promise.allSettled(values.map((value) => notify("a", value)));
    expect(results.filter(({ reason }) => reason)).toEqual([results[5]]);
    expect(results[5].reason).toMatchObject({
      code: "PAYLOAD_TOO_LARGE",
      message: expect.stringContaining("durable"),
    });
    expect(await read(subscription, values.length - 1)).toEqual(values.toSpliced(5, 1));
  });

  test("100,000 messages at once all reach a reader that only counts, on the defaults", async () => {
    const { herald, burst } = await open(kind);
    const subscription = await herald.listen("a");
    const sending = burst("a", 100_000);
    let count = 0;
    for await (const event of subscription) if (event.data !== ++count || count === 100_000) break;
    expect(count).toBe(100_000);
    await sending;
  });

  test("a channel that was left is no longer received", async () => {
    const { herald, send } = await open(kind);
    await (await herald.listen("a")).close();
    const other = await herald.listen("b");
    await send("a", "1");
    await send("b", "2");
    expect(await read(other, 1)).toEqual([2]);
    expect(herald.stats().messages).toBe(1);
  });

  test("an outage is one gap, after which nothing is missed", async () => {
    const { herald, send, goAway, comeBack, states } = await open(kind);
    const subscription = await herald.listen("a");
    await send("a", "1");
    expect(await read(subscription, 1)).toEqual([1]);
    const noticed = nextStatus(herald, "disconnected");
    goAway();
    await noticed;
    await send("a", "2");
    comeBack();
    expect(await read(subscription, 1)).toEqual(["reconnect"]);
    await send("a", "3");
    expect(await read(subscription, 1)).toEqual([3]);
    expect(states).toEqual(["disconnected", "reconnected"]);
  });
});

describe.each(Object.keys(onPostgres))("%s, on Postgres", (kind) => {
  test("after its backend is terminated, three listeners go on and can still unsubscribe", async () => {
    const { herald, db, send, backends } = await open(kind, { heartbeatMs: Infinity, probe: false });
    const handlers = [recorder(), recorder(), recorder()];
    const subscriptions = await Promise.all(handlers.map((handler) => herald.listen("a", handler)));
    const back = nextStatus(herald, "reconnected");
    for (const { pid } of await backends()) await db.query("select pg_terminate_backend($1)", [pid]);
    await back;
    await send("a", "1");
    await expect.poll(() => handlers.map(({ seen }) => seen)).toEqual(handlers.map(() => ["reconnect", 1]));
    for (const subscription of subscriptions) await subscription.close();
    expect(herald.activeChannels).toBe(0);
  });

  test("a link that goes silent is replaced, with one gap, and sending works again", async () => {
    const { herald, proxy, notify } = await open(kind, { heartbeatMs: 50, heartbeatTimeoutMs: 1_500 });
    const subscription = await herald.listen("a");
    await notify("a", 1);
    expect(await read(subscription, 1)).toEqual([1]);
    proxy.freeze();
    expect(await read(subscription, 1)).toEqual(["reconnect"]);
    await notify("a", 2);
    expect(await read(subscription, 1)).toEqual([2]);
  });

  test("a long outage ends with one backend and no flood of errors, and close leaves none", async () => {
    const { herald, proxy, backends, states, errors } = await open(kind);
    await herald.listen("a");
    const before = proxy.attempts;
    proxy.refuse();
    await expect.poll(() => proxy.attempts).toBeGreaterThan(before + 12);
    const back = nextStatus(herald, "reconnected");
    const refused = proxy.attempts - before;
    proxy.restore();
    await back;
    await expect.poll(backends).toHaveLength(1);
    expect(states).toEqual(["disconnected", "reconnected"]);
    expect(errors.length).toBeLessThan(refused);
    await herald.close();
    await expect.poll(backends).toHaveLength(kind === "pg, from a pool" ? 1 : 0);
  });

  test("patterns and since are refused, pointing to durable mode", async () => {
    const { herald } = await open(kind);
    const refusal = { code: "UNSUPPORTED", message: expect.stringContaining("durable") };
    await expect(herald.listen({ pattern: "a.*" })).rejects.toMatchObject(refusal);
    await expect(herald.listen("a", { since: "log.1" })).rejects.toMatchObject(refusal);
  });
});
