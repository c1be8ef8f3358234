// With the log behind the bridge, nothing is lost from commit to client.
import { expect, onTestFinished, test } from "vitest";
import { startPostgres } from "../../dev/postgres.ts";
import { record } from "../client/record.ts";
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
