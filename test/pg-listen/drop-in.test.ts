import { once } from "node:events";
import original from "pg-listen";
import { describe, expect, onTestFinished, test } from "vitest";
import { freePort } from "../../dev/ports.ts";
import { startProxy } from "../../dev/proxy.ts";
import { connect } from "../../src/index.ts";
import dropIn, { pgListenDriver } from "../../src/pg-listen.ts";
import { freshDatabase } from "../support/database.ts";
import { read } from "../support/events.ts";

async function open(createSubscriber, options) {
  const db = await freshDatabase();
  const proxy = await startProxy(db.url);
  onTestFinished(proxy.close);
  const subscriber = createSubscriber({ connectionString: proxy.url }, options);
  onTestFinished(() => subscriber.close());
  const log = [];
  for (const name of ["connected", "reconnect", "gap"]) {
    subscriber.events.on(name, (value) => log.push(name === "reconnect" ? `reconnect ${value}` : name));
  }
  /** Unlike `events.once`, it does not also listen for errors. */
  const next = (name) => new Promise((resolve) => subscriber.events.once(name, resolve));
  return { db, proxy, subscriber, log, next };
}

describe.each([
  ["pg-listen", original],
  ["pgherald/pg-listen", dropIn],
])("%s", (_, createSubscriber) => {
  test("a notification reaches both emitters, in pg-listen's shape", async () => {
    const { subscriber, log, next } = await open(createSubscriber);
    await subscriber.connect();
    expect(log).toEqual(["connected"]);
    expect(await subscriber.listenTo("Mixed Case")).toMatchObject({ command: "LISTEN", rows: [] });
    for (const payload of [{ id: 7 }, "text", null, undefined]) {
      const both = Promise.all([next("notification"), once(subscriber.notifications, "Mixed Case")]);
      expect(await subscriber.notify("Mixed Case", payload)).toMatchObject({ command: "NOTIFY" });
      expect(await both).toStrictEqual([
        { processId: expect.any(Number), channel: "Mixed Case", payload },
        [payload],
      ]);
    }
  });

  test("channels are listed, and repeating a call gives undefined", async () => {
    const { subscriber, next } = await open(createSubscriber);
    await subscriber.connect();
    for (const name of ["a", "b", "c"]) await subscriber.listenTo(name);
    expect(subscriber.listenTo("a")).toBeUndefined();
    expect(await subscriber.unlisten("b")).toMatchObject({ command: "UNLISTEN" });
    expect(subscriber.unlisten("b")).toBeUndefined();
    expect(subscriber.getSubscribedChannels()).toEqual(["a", "c"]);
    await subscriber.unlistenAll();
    await subscriber.listenTo("d");
    const first = next("notification");
    for (const name of ["a", "b", "d"]) await subscriber.notify(name);
    expect((await first).channel).toBe("d");
  });

  test("calls that are not awaited, even before connect, take effect in order", async () => {
    const { subscriber, next } = await open(createSubscriber);
    const first = next("notification");
    const calls = [
      subscriber.listenTo("a"),
      subscriber.unlisten("a"),
      subscriber.listenTo("a"),
      subscriber.notify("a", 1),
    ];
    await Promise.all([subscriber.connect(), ...calls]);
    expect((await first).payload).toBe(1);
  });

  test("parse and serialize are used, and a payload that does not parse is an error event", async () => {
    const parse = (text) => (text === "bad" ? JSON.parse(text) : text.split(","));
    const { db, subscriber, next } = await open(createSubscriber, {
      parse,
      serialize: (list) => list.join(","),
    });
    await subscriber.connect();
    await subscriber.listenTo("a");
    const [error, notification] = [next("error"), next("notification")];
    await db.query("notify a, 'bad'");
    await subscriber.notify("a", ["x", "y"]);
    expect((await error).message).toMatch(/^Error parsing PostgreSQL notification payload: /);
    expect((await notification).payload).toEqual(["x", "y"]);
  });

  test("it reconnects, counting its attempts, and listens again", async () => {
    const asked = [];
    const retryInterval = (attempt) => asked.push(attempt) && 1;
    const { db, proxy, subscriber, log, next } = await open(createSubscriber, {
      retryInterval,
      retryTimeout: 50_000,
    });
    await subscriber.connect();
    await subscriber.listenTo("a");
    subscriber.events.on("reconnect", (attempt) => attempt === 3 && proxy.restore());
    proxy.refuse();
    await next("connected");
    const notification = next("notification");
    await db.query("notify a, '1'");
    expect((await notification).payload).toBe(1);
    expect(log.filter((name) => name !== "gap")).toEqual([
      "connected",
      "reconnect 1",
      "reconnect 2",
      "reconnect 3",
      "connected",
    ]);
    expect(asked).toEqual([0, 1]);
  });

  test.for([
    [{ retryLimit: 3, retryInterval: 1, retryTimeout: 50_000 }, 2],
    [{ retryTimeout: 1, retryInterval: 20 }, 1],
  ])("with %j it gives up with an error event", async ([options, attempts]) => {
    const { proxy, subscriber, log, next } = await open(createSubscriber, options);
    await subscriber.connect();
    proxy.refuse();
    expect(await next("error")).toBeInstanceOf(Error);
    expect(log.at(-1)).toBe(`reconnect ${attempts}`);
  });

  test("a first connect that fails rejects with pg's own error", async () => {
    const subscriber = createSubscriber({ host: "127.0.0.1", port: await freePort() }, { retryLimit: 1 });
    subscriber.events.on("error", () => {});
    await expect(subscriber.connect()).rejects.toMatchObject({ code: "ECONNREFUSED" });
    await subscriber.close();
  });

  test("pgListenDriver takes it over, and its own listeners go on", async () => {
    const { subscriber, next } = await open(createSubscriber);
    await subscriber.connect();
    await subscriber.listenTo("a");
    const herald = await connect(pgListenDriver(subscriber));
    onTestFinished(() => herald.close());
    const subscription = await herald.listen(["a", "b"]);
    await subscriber.listenTo("b");
    await subscriber.unlisten("b");
    await subscription.remove("a");
    const old = next("notification");
    await subscriber.notify("b", 1);
    await herald.notify("a", 2);
    expect(await read(subscription, 1)).toEqual([1]);
    expect(await old).toMatchObject({ channel: "a", payload: 2 });
  });
});

test("a subscriber that was never connected can be taken over, and then outlives an outage", async () => {
  const { db, proxy, subscriber, next } = await open(original, { retryLimit: 1 });
  const herald = await connect(pgListenDriver(subscriber), { minBackoffMs: 1 });
  onTestFinished(() => herald.close());
  await subscriber.listenTo("a");
  const subscription = await herald.listen("b");
  proxy.cut();
  expect(await read(subscription, 1)).toEqual(["reconnect"]);
  const old = next("notification");
  await db.query("notify a, '1'");
  expect((await old).payload).toBe(1);
});

test("unlike pg-listen, the drop-in keeps trying, and says that there was a gap", async () => {
  const { proxy, subscriber, log, next } = await open(dropIn, { retryInterval: 1 });
  await subscriber.connect();
  await subscriber.listenTo("a");
  subscriber.events.on("reconnect", (attempt) => attempt === 20 && proxy.restore());
  proxy.refuse();
  await next("connected");
  expect(log.slice(-3)).toEqual(["reconnect 20", "gap", "connected"]);
});
