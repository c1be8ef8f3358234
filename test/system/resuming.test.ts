// With plain NOTIFY: each break on the path is mended by resending, and only a real loss becomes a gap.
import { expect, test } from "vitest";
import { record, recordStatus } from "../client/record.ts";
import { behindProxy, faultProxy, startSystem } from "./system.ts";

test("a deploy drops every socket, and loses nothing", async () => {
  const system = await startSystem({ vars: { HERALD_SHARDS: "2" } });
  const regions = ["weur", "weur", "weur", "wnam", "wnam", "afr"];
  const seen = await Promise.all(
    regions.map(async (region) => record(await system.connect({ region }), "orders")),
  );
  await system.send("orders", 1);
  await system.worker.kill();
  await system.send("orders", 2);
  await system.worker.restart();
  await system.send("orders", 3);
  await expect.poll(() => seen).toEqual(regions.map(() => [1, 2, 3]));
});

test("a reset of the Hub's storage is a gap, even for a client that never got a message", async () => {
  const system = await startSystem();
  const seen = await record(await system.connect(), "orders");
  await system.worker.restart({ wipe: true });
  await expect.poll(() => seen).toEqual(["gap:expired"]);
  await system.send("orders", 1);
  await expect.poll(() => seen).toEqual(["gap:expired", 1]);
});

test("a break between bridge and Hub shows in the status, and loses nothing", async () => {
  const system = await startSystem({ bridged: false });
  const proxy = await faultProxy(system.worker.url);
  await system.startBridge({ edge: proxy.url });
  const client = await system.connect();
  const seen = await record(client, "orders");
  const statuses = recordStatus(client);
  proxy.freeze();
  await system.send("orders", 1);
  proxy.restore();
  proxy.refuse();
  await system.send("orders", 2);
  await expect.poll(() => statuses).toEqual(["bridge disconnected"]);
  proxy.restore();
  await expect.poll(() => seen).toEqual([1, 2]);
  await expect.poll(() => statuses).toEqual(["bridge disconnected", "bridge reconnected"]);
});

test("when the leading bridge loses Postgres the other takes over, and one gap covers the time between", async () => {
  const system = await startSystem({ bridged: false });
  const proxy = await faultProxy(system.database.url);
  await system.startBridge({ databaseUrl: proxy.url });
  const standby = await system.startBridge();
  expect(standby.health().role).toBe("standby");
  const seen = await record(await system.connect(), "orders");
  await system.send("orders", 1);
  await expect.poll(() => seen).toEqual([1]);

  proxy.refuse();
  await expect.poll(() => seen).toEqual([1, "gap:reconnect"]);
  await system.send("orders", 2);
  await expect.poll(() => seen).toEqual([1, "gap:reconnect", 2]);
  expect(standby.health()).toMatchObject({ role: "leader", ok: true });
});

test("a client that returns while no bridge is attached is told so, and goes on when one is", async () => {
  const system = await startSystem();
  const { proxy, seen, statuses } = await behindProxy(system);
  proxy.refuse();
  await system.sendToHub("orders", 1);
  await system.bridge.close();
  proxy.restore();
  await expect.poll(() => statuses.at(-1)).toBe("bridge disconnected");

  await system.startBridge();
  await expect.poll(() => seen).toEqual([1, "gap:reconnect"]);
  await system.send("orders", 2);
  await expect.poll(() => seen).toEqual([1, "gap:reconnect", 2]);
  expect(statuses.at(-1)).toMatch(/reconnected/);
});
