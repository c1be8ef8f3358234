import { expect, onTestFinished, test, vi } from "vitest";
import { connect, createCache, liveValue, memoryDriver } from "../../src/index.ts";
import { freshDatabase } from "../support/database.ts";
import { nextStatus } from "../support/events.ts";
import { settle } from "../support/stepped-driver.ts";

/** A dispatcher whose settings would make a careless cache miss things, and loads that the test finishes. */
async function open() {
  const driver = memoryDriver();
  const errors = [];
  const careless = { gapOnReconnect: false, bufferSize: 1, minBackoffMs: 1, maxBackoffMs: 5 };
  const herald = await connect(driver, { ...careless, onError: (error) => errors.push(error) });
  onTestFinished(() => herald.close());
  const dropMiddleware = herald.use(() => {});
  const loads = [];
  const held = () => new Promise((resolve, reject) => loads.push({ resolve, reject }));
  const send = async (...values) => {
    await Promise.all(values.map((value) => herald.notify("c", value)));
    await settle();
  };
  let version = 0;
  const counting = (options) =>
    createCache(herald, {
      channel: "c",
      key: ({ data }) => data.keys,
      load: (key) => `${key}@${++version}`,
      ...options,
    });
  return { herald, driver, errors, loads, held, send, counting, dropMiddleware };
}

const getAll = (cache, ...keys) => Promise.all(keys.map((key) => cache.get(key)));

test("concurrent gets share one load, and a message drops only its keys, however they are spelled", async () => {
  const { counting, send } = await open();
  const cache = counting();
  expect(await getAll(cache, 1, 1, 2, 3)).toEqual(["1@1", "1@1", "2@2", "3@3"]);
  await send({ keys: "1" }, { keys: [2, 9] }, { keys: [] });
  expect(await getAll(cache, 1, 2, 3)).toEqual(["1@4", "2@5", "3@3"]);
});

test("a key that is invalidated while its load is in flight does not keep the stale value", async () => {
  const { counting, send, held, loads } = await open();
  const cache = counting({ load: held });
  const early = cache.get(1);
  await settle();
  await send({ keys: 1 });
  const late = cache.get(1);
  loads[1].resolve("fresh");
  loads[0].resolve("stale");
  expect([await early, await late, await cache.get(1)]).toEqual(["stale", "fresh", "fresh"]);
});

test("a listener that reads the cache on a message gets the new value, whichever subscribed first", async () => {
  const { herald, counting, send, dropMiddleware } = await open();
  dropMiddleware();
  const got = [];
  const handler = () => void got.push(cache.get(1));
  await herald.listen("c", handler);
  const cache = counting();
  expect(await cache.get(1)).toBe("1@1");
  await herald.listen("c", handler);
  await send({ keys: 1 });
  expect(await Promise.all(got)).toEqual(["1@2", "1@2"]);
});

test("a failed load is not kept, and an undefined value is", async () => {
  const { counting, held, loads } = await open();
  const cache = counting({ load: held });
  const failing = cache.get(1);
  await settle();
  loads[0].reject(new Error("no"));
  await expect(failing).rejects.toThrow("no");
  const again = cache.get(1);
  loads[1].resolve(undefined);
  expect([await again, await cache.get(1), loads.length]).toEqual([undefined, undefined, 2]);
});

test("it is bypassed while disconnected, empty afterwards, and bypassed for good once closed", async () => {
  const { herald, driver, counting } = await open();
  const cache = counting();
  await cache.get(1);
  driver.disconnect({ stayDown: true });
  expect(await getAll(cache, 1, 1)).toEqual(["1@2", "1@3"]);
  expect(await counting().get(5)).toBe("5@4");
  driver.restore();
  await nextStatus(herald, "reconnected");
  await settle();
  expect(await getAll(cache, 1, 1)).toEqual(["1@5", "1@5"]);
  await herald.close();
  expect(await getAll(cache, 1, 1)).toEqual(["1@6", "1@7"]);
});

test("a message whose keys cannot be told empties it", async () => {
  const { counting, send, errors } = await open();
  const cache = counting();
  for (const data of [{}, null, { keys: { id: 1 } }]) {
    await cache.get(1);
    await send(data);
    expect(cache.size).toBe(0);
  }
  expect(errors).toEqual([expect.any(TypeError)]);
});

test("it keeps at most max values, and bad options are refused", async () => {
  const { counting } = await open();
  const cache = counting({ max: 2 });
  await getAll(cache, 1, 2, 1, 3);
  expect(await getAll(cache, 1, 2)).toEqual(["1@1", "2@4"]);
  expect(() => counting({ max: 0 })).toThrow(/max/);
  await expect(counting({ channel: "" }).get(1)).rejects.toMatchObject({ code: "INVALID_CHANNEL" });
});

test("a live value loads once more for all that happened during a load, the first included", async () => {
  const { herald, send, held, loads } = await open();
  const opening = liveValue(herald, "c", held);
  await settle();
  await send(1, 2, 3);
  loads[0].resolve({ v: 1 });
  const live = await opening;
  const changes = [];
  live.on("change", (value, previous) => changes.push([value.v, previous.v]));
  await settle();
  await send(4, 5);
  loads[1].resolve({ v: 1 });
  await settle();
  loads[2].resolve({ v: 2 });
  await settle();
  expect([live.value, changes, loads.length]).toEqual([{ v: 2 }, [[2, 1]], 3]);
  await live.close();
  await send(6);
  expect([loads.length, herald.activeChannels]).toEqual([3, 0]);
});

test("a failed reload keeps the last value and is retried, and a failed first load rejects", async () => {
  const { herald, send, held, loads, errors } = await open();
  await expect(liveValue(herald, "c", () => Promise.reject(new Error("first")))).rejects.toThrow("first");
  const opening = liveValue(herald, "c", held, { minBackoffMs: 1 });
  await settle();
  loads[0].resolve("old");
  const live = await opening;
  await send(1);
  loads[1].reject(new Error("later"));
  await expect.poll(() => loads.length).toBe(3);
  expect([live.value, errors[0].message, herald.stats().subscriptions]).toEqual(["old", "later", 1]);
  loads[2].resolve("new");
  await expect.poll(() => live.value).toBe("new");
});

test("minIntervalMs spaces the loads, jitter spreads them, and a default parameter is left alone", async () => {
  const { herald, send } = await open();
  const starts = [];
  const load = (source = "primary") => starts.push(source);
  const live = await liveValue(herald, "c", load, { minIntervalMs: 3_600_000 });
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  const random = vi.spyOn(Math, "random").mockReturnValue(0.5);
  onTestFinished(() => {
    random.mockRestore();
    vi.useRealTimers();
  });
  await send(1, 2);
  await vi.advanceTimersByTimeAsync(5_300_000);
  await send(3);
  expect([live.status, starts.length]).toEqual(["stale", 1]);
  await vi.advanceTimersByTimeAsync(100_000);
  expect([live.status, starts]).toEqual(["live", ["primary", "primary"]]);
});

test("on Postgres, a write that no message announced is picked up after the gap", async () => {
  const db = await freshDatabase();
  await db.query("create table flags as select 'off' as state");
  const herald = await connect(db.url);
  onTestFinished(() => herald.close());
  const load = async () => (await db.query("select state from flags"))[0].state;
  const live = await liveValue(herald, "flags", load);
  const cache = createCache(herald, { channel: "flags", key: () => "state", load });
  expect([live.value, await cache.get("state")]).toEqual(["off", "off"]);
  await db.query("update flags set state = 'on'");
  const changed = new Promise((resolve) => live.on("change", resolve));
  await db.query(
    "select pg_terminate_backend(pid) from pg_stat_activity where datname = $1 and application_name = 'pgherald'",
    [db.name],
  );
  expect([await changed, await cache.get("state")]).toEqual(["on", "on"]);
});
