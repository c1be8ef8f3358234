import { once } from "node:events";
import { createServer, connect as dial } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { WebSocket } from "ws";
import { connect } from "../../src/client.ts";
import { run } from "../cli/run.ts";
import { record } from "../client/record.ts";
import { BRIDGE_SECRET, faultProxy, range, startSystem } from "./system.ts";

const THREE_CELLS = { HERALD_CELLS: "3", HERALD_REGIONS: "weur" };

async function clientIn(cell, url, channel = "orders") {
  const options = { WebSocket, onError: () => {}, minBackoffMs: 20, maxBackoffMs: 200 };
  const client = await connect(cell === undefined ? url : `${url}?cell=${cell}`, options);
  onTestFinished(() => client.close());
  return record(client, channel);
}

const inEachCell = ({ worker }) => Promise.all([0, 1, 2].map((cell) => clientIn(cell, worker.wsUrl)));

/** Stands between a bridge and the Worker, and can stall or cut the bridge's link to cell 0. */
async function stallingProxy({ port }) {
  const toCellZero = new Set();
  const sockets = [];
  let isCutOff = false;
  const server = createServer((near) => {
    const far = dial(port, "127.0.0.1");
    sockets.push(near, far);
    for (const socket of [near, far]) socket.on("error", () => {});
    near.on("data", (data) => {
      if (/^GET \/bridge .*Upgrade: websocket/is.test(String(data))) toCellZero.add(near);
      if (isCutOff && toCellZero.has(near)) near.destroy();
      else far.write(data);
    });
    near.on("close", () => far.destroy());
    far.pipe(near);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    cutOff() {
      isCutOff = true;
      for (const socket of toCellZero) socket.destroy();
    },
    stall: (stalled) => {
      for (const socket of toCellZero) socket[stalled ? "pause" : "resume"]();
    },
  };
}

test("one connection feeds every cell with only what it wants, and a stalled cell holds up no other", async () => {
  const system = await startSystem({ durable: true, bridged: false, vars: THREE_CELLS });
  const proxy = await stallingProxy(system.worker);
  const bridge = await system.startBridge({ edge: proxy.url, maxQueueBytes: 20_000, heartbeatMs: 60_000 });
  const [stalled, ...others] = await inEachCell(system);
  const refunds = await clientIn(2, system.worker.wsUrl, "refunds");
  await system.send("refunds", 1);
  await expect.poll(() => refunds).toEqual([1]);
  expect((await system.stats()).cells.map(({ messages }) => messages)).toEqual([0, 0, 1]);
  const [{ count }] = await system.database.query(
    "select count(*)::int from pg_stat_activity where datname = current_database() and application_name like 'pgherald%'",
  );
  // The election has the other one.
  expect(count).toBe(2);

  proxy.stall(true);
  for (const round of range(1, 20)) {
    await system.send("orders", ...range(round * 20 - 19, round * 20));
    for (const seen of others) await expect.poll(() => seen).toEqual(range(1, round * 20));
  }
  expect([[...stalled], bridge.stats().dropped > 0, bridge.health().ok]).toEqual([[], true, true]);
  expect(await bridge.metrics()).toContain('pgherald_bridge_cell_connected{cell="2"} 1');
  proxy.stall(false);
  await expect.poll(() => stalled).toEqual(range(1, 400));
});

test("in durable mode the number of cells can change at any deploy, and no client loses anything", async () => {
  const system = await startSystem({ durable: true, vars: { HERALD_REGIONS: "weur" } });
  const clients = await inEachCell(system);
  for (const [index, cells] of [3, 2].entries()) {
    await system.worker.kill();
    await system.send("orders", 2 * index + 1);
    await system.worker.restart({ vars: { HERALD_CELLS: String(cells) } });
    await system.send("orders", 2 * index + 2);
    for (const seen of clients) await expect.poll(() => seen).toEqual(range(1, 2 * index + 2));
    await expect
      .poll(() => system.bridge.stats().cells.map(({ attached }) => attached))
      .toEqual(Array(cells).fill(true));
    expect((await system.stats()).gateways.map(({ cell }) => cell)).toEqual(range(0, cells - 1));
  }
});

test("with NOTIFY a client returns to the cell that its cursor names, and has one gap if that is gone", async () => {
  const system = await startSystem({ vars: THREE_CELLS });
  const proxy = await faultProxy(system.worker.wsUrl);
  const clients = await Promise.all(range(1, 12).map(() => clientIn(undefined, proxy.url)));
  const pinned = await inEachCell(system);
  proxy.refuse();
  await system.send("orders", 1);
  for (const seen of pinned) await expect.poll(() => seen).toEqual([1]);
  proxy.restore();
  for (const seen of clients) await expect.poll(() => seen).toEqual([1]);

  await system.worker.restart({ vars: { HERALD_CELLS: "2" } });
  await expect.poll(() => pinned[2]).toEqual([1, "gap:expired"]);
  await expect.poll(async () => (await system.stats()).sockets).toBe(15);
  await system.send("orders", 2);
  await expect.poll(() => pinned[2]).toEqual([1, "gap:expired", 2]);
  await expect.poll(() => pinned[1]).toEqual([1, 2]);
});

test("in direct mode each cell listens to Postgres itself", async () => {
  const system = await startSystem({ durable: true, bridged: false, vars: THREE_CELLS });
  await system.worker.restart({ vars: { HERALD_DATABASE_URL: system.database.url, HERALD_DURABLE: "true" } });
  const clients = await inEachCell(system);
  await system.send("orders", 1, 2);
  for (const seen of clients) await expect.poll(() => seen).toEqual([1, 2]);
});

test("status and doctor report on each cell, and name the one that no bridge feeds", async () => {
  const system = await startSystem({ bridged: false, vars: THREE_CELLS });
  const proxy = await stallingProxy(system.worker);
  const bridge = await system.startBridge({ edge: proxy.url });
  await clientIn(2, system.worker.wsUrl);
  proxy.cutOff();
  await expect.poll(async () => (await system.stats()).hub.connected).toBe(false);
  expect(bridge.health()).toMatchObject({ ok: true, edge: false });

  const options = { db: system.database, env: { HERALD_BRIDGE_SECRET: BRIDGE_SECRET } };
  const [status, doctor] = await Promise.all(
    ["status", "doctor"].map((command) => run([command, "--edge", system.worker.url], options)),
  );
  expect(status.stdout).toMatch(
    /3 cells\n +CELL +SOCKETS +HUB\n +0 +0 +bridge not connected.*\n +1 +0 +bridge connected.*\n +2 +1 +bridge connected/,
  );
  expect(doctor).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/Cell 0: No bridge is attached.*Cells 1, 2: A bridge is attached/s),
  });
});
