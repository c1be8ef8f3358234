// The edge's documented limits at their maximum, through a restart, and beside a bystander who must not notice.
import { once } from "node:events";
import { expect, onTestFinished, test } from "vitest";
import { WebSocket } from "ws";
import { CloseCode } from "../../src/protocol/client-frames.ts";
import { record } from "../client/record.ts";
import { behindProxy, range, signToken, startSystem } from "./system.ts";

const LIMIT_EXCEEDED = { code: "LIMIT_EXCEEDED" };

test("a socket with 256 channels and nearly 15,500 bytes of names resumes, and a frame may have 32 KiB", async () => {
  const system = await startSystem();
  const bystander = await record(await system.connect(), "orders");
  const names = range(1, 256).map((n) => `shop.${n}.`.padEnd(56, "x"));
  const client = await system.connect();
  const seen = await record(client, names);
  await expect(client.listen("shop.257")).rejects.toMatchObject(LIMIT_EXCEEDED);
  const longer = await system.connect();
  await expect(longer.listen(names.map((name) => name.padEnd(60, "x")))).rejects.toMatchObject(
    LIMIT_EXCEEDED,
  );

  const socket = new WebSocket(system.worker.wsUrl);
  onTestFinished(() => socket.terminate());
  await once(socket, "open");
  const frame = JSON.stringify({ type: "unsubscribe", topics: [] });
  socket.send(frame.padEnd(32 * 1024));
  expect(String((await once(socket, "message"))[0])).toContain("unsubscribed");
  socket.send(frame.padEnd(32 * 1024 + 1));
  expect((await once(socket, "close"))[0]).toBe(CloseCode.frameTooLarge);

  await system.worker.kill();
  await system.database.query(
    "select pg_notify(name, n::text) from unnest($1::text[]) with ordinality t(name, n)",
    [names],
  );
  await system.send("orders", 1);
  await system.worker.restart();
  await expect.poll(() => [seen, bystander]).toEqual([range(1, 256), [1]]);
});

test("with NOTIFY a Hub follows 10,000 channels, refuses one more, and keeps them all through a restart", async () => {
  const system = await startSystem();
  const bystander = await record(await system.connect(), "orders");
  const token = await signToken(["user.>"]);
  const lists = range(0, 39).map((n) => range(n * 250 || 1, n * 250 + 249).map((user) => `user.${user}`));
  const seen = await Promise.all(lists.map(async (names) => record(await system.connect({ token }), names)));
  const late = await system.connect({ token });
  await expect(late.listen("user.10000")).rejects.toMatchObject(LIMIT_EXCEEDED);
  const inOwnQuota = await record(late, "shop.1");

  await system.worker.kill();
  const channels = [...lists.map((names) => names.at(-1)), "orders", "shop.1"];
  await system.database.query("select pg_notify(name, '1') from unnest($1::text[]) name", [channels]);
  await system.worker.restart();
  await expect.poll(() => [...seen, bystander, inOwnQuota]).toEqual(channels.map(() => [1]));
});

test("a full window of 48 MiB outlasts a restart, and replays whole", async () => {
  const system = await startSystem({ vars: { HERALD_WINDOW_BYTES: String(48 * 1024 * 1024) } });
  const bystander = await record(await system.connect(), "refunds");
  const { proxy, seen } = await behindProxy(system);
  proxy.refuse();
  // JSON may end in spaces. Each half fits the bridge's queue.
  for (const half of [range(1, 3000), range(3001, 6000)])
    await system.sendToHub("orders", ...half.map((n) => String(n).padEnd(7999)));
  expect((await system.stats()).hub.windowBytes).toBeGreaterThan(46 * 1024 * 1024);
  await system.worker.restart();
  proxy.restore();
  await system.send("refunds", 1);
  await expect.poll(() => [seen.length, bystander]).toEqual([6000, [1]]);
  expect(seen).toEqual(range(1, 6000));
});

test.for([
  ["HERALD_CELLS", "cell"],
  ["HERALD_SHARDS", "shard"],
])("%s can be 64, and the first and the last resume after a restart", async ([setting, place]) => {
  const system = await startSystem({ vars: { [setting]: "64", HERALD_REGIONS: "weur" } });
  const seen = await Promise.all(
    [0, 63].map(async (n) => record(await system.connect({ region: `weur&${place}=${n}` }), "orders")),
  );
  await system.worker.kill();
  await system.send("orders", 1);
  await system.worker.restart();
  await expect.poll(() => seen).toEqual([[1], [1]]);
  await expect
    .poll(async () => (await system.stats()).gateways.map((gateway) => gateway[place]))
    .toEqual([0, 63]);
});
