// From a commit to our client, through the parts that only the edge has.
import { expect, test } from "vitest";
import { record, recordStatus } from "../client/record.ts";
import { range, startSystem } from "./system.ts";

test("a write right after listen reaches clients on every region and shard, in order", async () => {
  const system = await startSystem({ vars: { HERALD_SHARDS: "2", HERALD_MAX_SOCKETS: "2" } });
  const regions = ["weur", "enam", "apac"].flatMap((region) => Array(4).fill(region));
  const clients = [];
  for (const region of regions) clients.push(await system.connect({ region }));
  const seen = await Promise.all(clients.map((client) => record(client, ["orders", "refunds"])));
  for (const n of range(1, 20)) await system.send(n % 2 ? "orders" : "refunds", n);
  await system.send("orders", ...range(21, 2000));

  await expect.poll(() => seen.map(({ length }) => length)).toEqual(regions.map(() => 2000));
  for (const each of seen) expect(each).toEqual(range(1, 2000));
  const stats = await system.stats();
  expect(stats.regions).toEqual({ weur: 4, enam: 4, apac: 4 });
  expect(stats.gateways.map(({ sockets }) => sockets)).toEqual([2, 2, 2, 2, 2, 2]);
});

test("with no bridge a listen waits, can be cancelled, and the status says why", async () => {
  const system = await startSystem({ bridged: false });
  const client = await system.connect({ lazy: true });
  const statuses = recordStatus(client);
  const cancel = new AbortController();
  const cancelled = client.listen("refunds", { signal: cancel.signal }).catch(({ name }) => name);
  const listening = record(client, "orders");
  await expect.poll(() => statuses).toEqual(["connected", "bridge disconnected"]);
  expect(client.connected).toBe(false);
  cancel.abort();
  expect(await cancelled).toBe("AbortError");

  await system.startBridge();
  const seen = await listening;
  await system.send("orders", 1);
  await expect.poll(() => seen).toEqual([1]);
  expect(statuses).toEqual(["connected", "bridge disconnected", "bridge reconnected"]);
});
