// With plain NOTIFY: each break on the path is mended by resending, and only a real loss becomes a gap.
import { expect, test } from "vitest";
import { record, recordStatus } from "../client/record.ts";
import { faultProxy, range, startSystem } from "./system.ts";

/** A client on `orders` whose link can be broken. */
async function behindProxy(system, options = {}) {
  const proxy = await faultProxy(system.worker.wsUrl);
  const client = await system.connect({ url: proxy.url, ...options });
  return { proxy, client, statuses: recordStatus(client), seen: await record(client, "orders") };
}

test("a socket that drops before its first message resumes with no gap", async () => {
  const system = await startSystem();
  const { proxy, seen, statuses } = await behindProxy(system);
  proxy.refuse();
  await system.sendToHub("orders", ...range(1, 2500));
  proxy.restore();
  await system.send("orders", 2501);
  await expect.poll(() => seen).toEqual(range(1, 2501));
  expect(statuses).toEqual(["disconnected", "reconnected"]);
});

test("a socket that drops after a quiet longer than the window resumes with no gap", async () => {
  const system = await startSystem({ vars: { HERALD_WINDOW_BYTES: "4096" } });
  const { proxy, seen } = await behindProxy(system);
  await record(await system.connect({ region: "apac" }), "refunds");
  for (const n of range(1, 8)) await system.sendToHub("refunds", `${n}`.padEnd(2000));
  expect((await system.stats()).hub.windowMessages).toBeLessThan(8);
  proxy.refuse();
  await system.sendToHub("orders", 1);
  proxy.restore();
  await expect.poll(() => seen).toEqual([1]);
});

test("clients that are cut again and again, on changing shards, get each message once", async () => {
  const system = await startSystem({ vars: { HERALD_SHARDS: "4" } });
  const listeners = await Promise.all(
    ["weur", "enam", "oc"].map((region) => behindProxy(system, { region })),
  );
  for (const round of range(0, 29)) {
    await system.send("orders", ...range(round * 100 + 1, round * 100 + 100));
    const { proxy, client } = listeners[round % 3];
    await expect.poll(() => proxy.open > 0 && (round % 2 || client.connected), { interval: 2 }).toBeTruthy();
    proxy.cut();
  }
  for (const { seen } of listeners) await expect.poll(() => seen).toEqual(range(1, 3000));
});

test("a client that was away for longer than the window gets an expired gap, then what is kept", async () => {
  const system = await startSystem({ vars: { HERALD_WINDOW_BYTES: "4096" } });
  const { proxy, seen } = await behindProxy(system);
  proxy.refuse();
  for (const n of range(1, 8)) await system.sendToHub("orders", `${n}`.padEnd(2000));
  proxy.restore();
  await expect.poll(() => seen.at(-1)).toBe(8);
  expect(seen).toEqual(["gap:expired", ...range(seen[1], 8)]);
});

test("since and replayLast serve a newcomer in another region, and a foreign cursor is a gap", async () => {
  const system = await startSystem();
  const first = await record(await system.connect(), "orders");
  await system.send("orders", 1);
  await expect.poll(() => first).toEqual([1]);
  const since = first.subscription.cursor;
  await system.sendToHub("orders", 2, 3);

  const newcomer = await system.connect({ region: "sam" });
  const last = await record(newcomer, "orders", { replayLast: true });
  const resumed = await record(newcomer, "orders", { since });
  const foreign = await record(newcomer, "orders", { since: "elsewhere.2" });
  const unfollowed = await record(newcomer, "refunds", { since });
  await system.send("orders", 4);
  await expect.poll(() => [resumed, last]).toEqual([range(2, 4), range(3, 4)]);
  await expect.poll(() => [foreign[0], foreign.at(-1)]).toEqual(["gap:expired", 4]);
  await expect.poll(() => unfollowed).toEqual(["gap:expired"]);
});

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
