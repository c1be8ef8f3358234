// A gateway in Node and its one connection to Postgres: outages, floods, and the limit on channels.
import { expect, onTestFinished, test } from "vitest";
import { connect } from "../../src/client.ts";
import { record, recordStatus } from "../client/record.ts";
import { logDatabase } from "../support/durable.ts";
import { openEvents } from "../support/event-reader.ts";
import { startNodeHost } from "../support/node-host.ts";
import { faultProxy, range, signToken, startSystem } from "../system/system.ts";

test.for([
  ["NOTIFY", false, [1, "gap:reconnect", 3]],
  ["the log", true, [1, 2, 3]],
])(
  "on %s, clients are told of an outage, newcomers wait for its end, and a loss is a gap",
  async ([, durable, all]) => {
    const db = await logDatabase();
    const send = (n) =>
      db.query(`select ${durable ? "herald.publish" : "pg_notify"}('orders', $1::text)`, [n]);
    const proxy = await faultProxy(db.url);
    const host = await startNodeHost(proxy.url, { durable, vars: { HERALD_PUBLIC_CHANNELS: "orders" } });
    onTestFinished(host.destroy);
    const [client, newcomer] = [await connect(host.url), await connect(host.url)];
    onTestFinished(() => Promise.all([client.close(), newcomer.close()]));
    const [seen, statuses] = [await record(client, "orders"), recordStatus(client)];
    await send(1);
    await expect.poll(() => seen).toEqual([1]);

    proxy.refuse();
    await expect.poll(() => statuses).toEqual(["bridge disconnected"]);
    expect((await fetch(`${host.url}/health`)).status).toBe(503);
    await send(2);
    const joining = record(newcomer, "orders");
    const waiting = await fetch(`${host.url}/events?channel=orders`);
    expect(waiting.status).toBe(200);
    proxy.restore();

    const joined = await joining;
    await send(3);
    await expect.poll(() => [seen, joined]).toEqual([all, [3]]);
    expect(host.gateway.stats()).toMatchObject({ connected: true, reconnects: 1 });
    await host.gateway.close();
    expect(await waiting.text()).toMatch(/"connected":false.*"connected":true.*subscribed.*"payload":"3"/s);
  },
);

const TINY_QUEUE = { HERALD_MAX_QUEUE_BYTES: "2000" };

test("with NOTIFY, what does not fit the queue becomes a gap at its place", async () => {
  const system = await startSystem({ host: "node", vars: TINY_QUEUE });
  const seen = await record(await system.connect(), "orders");
  await system.send("orders", ...range(1, 5000));
  await expect.poll(() => seen).toContain("gap:overflow");
  // The last message may itself be dropped, so one is sent until it gets through.
  await expect.poll(() => system.send("orders", 5001).then(() => seen.includes(5001))).toBe(true);
  const skips = seen
    .slice(0, seen.indexOf(5001) + 1)
    .filter((n, index) => typeof n === "number" && ![n - 1, "gap:overflow"].includes(seen[index - 1] ?? 0));
  expect(skips).toEqual([]);
});

test("in durable mode a full queue loses nothing, not even for those who join or resume meanwhile", async () => {
  const system = await startSystem({ host: "node", durable: true, vars: TINY_QUEUE });
  const seen = await record(await system.connect(), "orders");
  const events = await openEvents(`${system.worker.url}/events?channel=orders`);
  const late = await system.connect();
  const joined = [];
  for (const round of range(0, 9)) {
    await system.send("orders", ...range(round * 1500 + 1, round * 1500 + 1500));
    joined.push(await record(late, `shop.${round}`));
    await system.send(`shop.${round}`, ...range(1, 50));
  }
  const resumed = await record(late, "orders", { since: events.events()[0].id });
  await expect
    .poll(() => [seen.length, events.seen().length, resumed.length])
    .toEqual([15_000, 15_000, 15_000]);
  for (const each of [seen, events.seen().map(Number), resumed]) expect(each).toEqual(range(1, 15_000));
  await expect.poll(() => joined).toEqual(joined.map(() => range(1, 50)));
});

test("private channels are limited, an unwanted one gives way, and public ones take none of their room", async () => {
  const system = await startSystem({ host: "node", vars: { HERALD_MAX_HUB_CHANNELS: "2" } });
  const client = await system.connect({ token: await signToken(["user.*"]) });
  const open = await record(client, ["shop.1", "shop.2", "shop.3"]);
  const [first, second] = [await record(client, "user.1"), await record(client, "user.2")];
  await expect(client.listen("user.3")).rejects.toMatchObject({ code: "LIMIT_EXCEEDED" });

  await first.subscription.close();
  const third = await record(client, "user.3");
  await system.worker.restart();
  await expect.poll(() => [open, second, third]).toEqual(range(1, 3).map(() => ["gap:expired"]));
  for (const channel of ["shop.3", "user.2", "user.3"]) await system.send(channel, 1);
  await expect.poll(() => [open, second, third]).toEqual(range(1, 3).map(() => ["gap:expired", 1]));
});
