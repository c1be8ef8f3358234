// With the log behind the bridge, nothing is lost from commit to client.
import { expect, onTestFinished, test } from "vitest";
import { record } from "../client/record.ts";
import { startPostgres } from "../support/postgres.ts";
import { faultProxy, range, startSystem } from "./system.ts";

test("nothing is lost when Postgres, the bridge and the Worker all restart, even with the Hub's storage gone", async () => {
  const cluster = await startPostgres();
  onTestFinished(() => cluster.destroy());
  const system = await startSystem({ durable: true, clusterUrl: cluster.url, vars: { HERALD_SHARDS: "2" } });
  const topics = ["shop.tea", { pattern: "shop.*" }, { pattern: "shop.>" }];
  const regions = ["weur", "enam", "apac"];
  const seen = await Promise.all(
    regions.map(async (region, index) => record(await system.connect({ region }), topics[index])),
  );

  let { bridge } = system;
  let sent = 0;
  const send = () => system.send("shop.tea", ++sent, ++sent);
  for (const wipe of [false, true]) {
    await send();
    await system.worker.kill();
    await send();
    await bridge.close();
    await send();
    await cluster.crash();
    await system.worker.restart({ wipe });
    bridge = await system.startBridge({ lazy: true });
    await cluster.start();
    await send();
    await expect.poll(() => seen).toEqual(regions.map(() => range(1, sent)));
  }
});

test("a failover between bridges loses nothing", async () => {
  const system = await startSystem({ durable: true, bridged: false });
  const proxy = await faultProxy(system.database.url);
  await system.startBridge({ databaseUrl: proxy.url });
  const standby = await system.startBridge();
  const seen = await record(await system.connect(), "orders");
  await system.send("orders", 1);
  proxy.refuse();
  await system.send("orders", 2, 3);
  await expect.poll(() => seen).toEqual([1, 2, 3]);
  expect(standby.health().role).toBe("leader");
});

test("a cursor older than the window is served from the log, to a returning client and to a new one", async () => {
  const system = await startSystem({ durable: true, vars: { HERALD_WINDOW_BYTES: "4096" } });
  const proxy = await faultProxy(system.worker.wsUrl);
  const returning = await record(await system.connect({ url: proxy.url }), "orders");
  const since = returning.subscription.cursor;
  proxy.refuse();
  for (const first of [1, 1001, 2001]) await system.sendToHub("orders", ...range(first, first + 999));
  await system.send("refunds", "unheard", "last");
  proxy.restore();

  const newcomer = await system.connect({ region: "oc" });
  const resumed = await record(newcomer, "orders", { since });
  const last = await record(newcomer, "refunds", { replayLast: true });
  await system.send("orders", 3001);
  await expect.poll(() => [returning, resumed, last]).toEqual([range(1, 3001), range(1, 3001), ["last"]]);
  expect((await system.stats()).hub.logReads).toBeGreaterThan(0);
});

test("overlapping patterns give each message once, and a payload far past NOTIFY's limit arrives", async () => {
  const system = await startSystem({ durable: true });
  const client = await system.connect();
  const both = await record(client, [{ pattern: "shop.*.paid" }, { pattern: "shop.eu.>" }]);
  const big = "é".repeat(512 * 1024);
  await system.send("shop.eu.paid", 1);
  await system.send("shop.us.open", 2);
  await system.send("shop.us.paid", big);
  await system.send("shop.eu.open.late", 3);
  await expect.poll(() => both.map((data) => (data === big ? "big" : data))).toEqual([1, "big", 3]);
});

test("a reader that falls behind its buffer catches up from the edge by default", async () => {
  const system = await startSystem({ durable: true, vars: { HERALD_WINDOW_BYTES: "4096" } });
  const client = await system.connect({ bufferSize: 100 });
  const stalled = await client.listen("orders", { limit: 1000 });
  const quick = await record(client, "orders");
  await system.send("orders", ...range(1, 1000));
  await expect.poll(() => quick).toHaveLength(1000);
  expect(client.stats().buffered).toBeLessThanOrEqual(100);
  expect((await Array.fromAsync(stalled)).map(({ data }) => data)).toEqual(range(1, 1000));
});
