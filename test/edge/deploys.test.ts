import { expect, test } from "vitest";
import { LINK_VERSION } from "../../edge/link-frames.ts";
import { callHub } from "../../edge/objects.ts";
import { CloseCode } from "../../src/protocol/client-frames.ts";
import { hold, range, SECRET, sign, startEdge } from "./rig.ts";

test("with NOTIFY, a Hub whose storage goes back in time gives a gap, and no cursor twice", async () => {
  const rig = startEdge();
  const bridge = await rig.bridge();
  const client = await rig.listener();
  await rig.parked();
  const backup = await rig.inside("hub", ({ storage }) => [...storage.sql.exec("select * from shelf").raw()]);

  // A break before the restore, and one after it, would each skip the same count of numbers.
  rig.database.disconnect();
  await expect.poll(client.seen).toEqual(["gap:reconnect"]);
  await rig.send("orders", 1, 5);
  await expect.poll(() => client.seen().length).toBe(6);
  await bridge.stored(5);
  const cursor = client.cursor();
  client.close();

  await rig.inside("hub", ({ storage }) => {
    storage.sql.exec("delete from shelf");
    for (const row of backup) storage.sql.exec("insert into shelf values (?, ?, ?, ?)", ...row);
  });
  await rig.evict("hub", { webSockets: "close" });
  await bridge.attach();
  const back = await rig.listener("channel=orders&region=enam");
  await rig.send("orders", 6, 15);
  await expect.poll(back.seen).toEqual(range(6, 15));
  expect(await back.replay(cursor)).toEqual(["gap:reconnect", ...range(6, 15)]);
});

/** Puts the objects to sleep with their sockets open, and has them wake with other settings. */
async function deploy(rig, vars, ...objects) {
  await rig.parked();
  for (const name of objects) await rig.evict(name);
  rig.configure(vars);
}

test.for([
  ["its secret has been withdrawn", { HERALD_BRIDGE_SECRET: "another-secret" }],
  ["the Worker listens to Postgres itself", { HERALD_DATABASE_URL: "not a URL" }],
])("a bridge whose socket outlives a deploy can publish nothing once %s", async ([, vars]) => {
  const rig = startEdge();
  const bridge = await rig.bridge();
  await rig.listener();
  await deploy(rig, vars, "hub");
  await rig.send("orders", 1);
  expect((await bridge.link.closed).code).toBe(CloseCode.restart);
  const stats = await rig.fetch("/stats", { Authorization: `Bearer ${vars.HERALD_BRIDGE_SECRET ?? SECRET}` });
  expect((await stats.json()).hub.messages).toBe(0);
});

test("a channel that is no longer public stops when its Gateway wakes, and the socket's others go on", async () => {
  const rig = startEdge();
  await rig.bridge();
  const client = await rig.listener("channel=orders&channel=refunds");
  await deploy(rig, { HERALD_PUBLIC_CHANNELS: "refunds" }, "weur/0");
  await rig.send("orders", 1);
  await rig.send("refunds", 2);
  await expect.poll(client.seen).toEqual([2]);
  expect(client.refused()).toEqual({ orders: "FORBIDDEN" });
});

test("a socket whose token was checked with a withdrawn key is closed when its Gateway wakes", async () => {
  const rig = startEdge();
  await rig.bridge();
  const client = await rig.socket();
  client.send({ type: "auth", token: await sign({ channels: ["user.1"] }) });
  await client.subscribe("user.1");
  await deploy(rig, { HERALD_JWT_SECRET: "another-token-secret-of-more-than-32-bytes" }, "weur/0");
  await rig.send("user.1", 1);
  expect([(await client.closed).code, client.seen()]).toEqual([CloseCode.restart, []]);
});

test("a wiped cell costs its own clients a gap, and those of another cell nothing", async () => {
  const rig = startEdge({ HERALD_CELLS: 2 });
  const bridges = [await rig.bridge(), await rig.bridge({ cell: 1 })];
  const clients = [await rig.listener("channel=orders&cell=0"), await rig.listener("channel=orders&cell=1")];
  await rig.parked();
  await rig.inside("hub/1", (state) => state.storage.deleteAll());
  await rig.evict("hub/1", { webSockets: "close" });
  await rig.send("orders", 1);
  await expect.poll(clients[0].seen).toEqual([1]);
  await bridges[1].attach();
  await expect.poll(clients[1].seen).toEqual(["gap:expired"]);
  await rig.send("orders", 2);
  await expect
    .poll(() => clients.map((client) => client.seen()))
    .toEqual([
      [1, 2],
      ["gap:expired", 2],
    ]);
});

test("a link speaks the lower of its two versions, so a later Gateway works with this Hub", async () => {
  const rig = startEdge();
  const greet = async (version) => {
    const link = hold(await callHub(rig.env, 0, "link"));
    link.send({ type: "hello", version, name: `weur/${version ?? 0}`, topics: [] });
    await expect.poll(() => link.of("status")).toHaveLength(1);
    return link.of("welcome").map((frame) => frame.version);
  };
  expect([await greet(undefined), await greet(LINK_VERSION + 1)]).toEqual([[], [LINK_VERSION]]);
});

test("a bridge goes on with the previous secret for as long as that is accepted", async () => {
  const rig = startEdge();
  await rig.bridge();
  const client = await rig.listener();
  await deploy(rig, { HERALD_BRIDGE_SECRET: "another-secret", HERALD_BRIDGE_SECRET_PREVIOUS: SECRET }, "hub");
  await rig.send("orders", 1);
  await expect.poll(client.seen).toEqual([1]);
});

test("a bridge that knows no cells is closed when the Worker gains some, and is told why when it returns", async () => {
  const rig = startEdge();
  const hello = {
    type: "hello",
    version: 1,
    session: "s",
    sent: 0,
    term: 1,
    durable: false,
    allowed: [],
    silenceMs: 60_000,
  };
  const attached = await rig.dialBridge();
  attached.send(hello);
  await expect.poll(() => attached.of("welcome")).toHaveLength(1);
  await deploy(rig, { HERALD_CELLS: 3 }, "hub");
  await rig.stats();
  expect((await attached.closed).code).toBe(CloseCode.restart);
  const again = await rig.dialBridge();
  again.send(hello);
  expect(await again.closed).toEqual({
    code: CloseCode.unsupportedVersion,
    reason: expect.stringMatching(/only one cell.*Upgrade.*HERALD_CELLS/),
  });
});

test("a sleeping Gateway whose cell has been removed sends its clients to the others", async () => {
  const rig = startEdge({ HERALD_CELLS: 2 });
  const client = await rig.socket("channel=orders&cell=1");
  await expect.poll(() => client.of("status")).toHaveLength(1);
  await deploy(rig, { HERALD_CELLS: 1 }, "weur/0/1");
  await rig.alarm("weur/0/1");
  expect((await client.closed).code).toBe(CloseCode.restart);
  rig.calls.length = 0;
  await rig.socket("cell=1");
  expect(rig.calls[0].name).toBe("weur/0");
});

test("a Hub that does not answer leaves the figures of the other cells, and a Gateway's clients go to another", async () => {
  const rig = startEdge({ HERALD_CELLS: 2 });
  await rig.bridge();
  rig.faults.of = ({ name }) => name.endsWith("/1") && new Error("unreachable");
  await rig.listener("channel=orders&cell=1");
  expect(await rig.stats()).toMatchObject({
    cells: [
      { cell: 0, connected: true },
      { cell: 1, unreachable: true },
    ],
    gateways: [{ cell: 0, sockets: 1 }],
  });
  const metrics = await (await rig.fetch("/metrics", rig.authorized)).text();
  expect(metrics).toContain('pgherald_hub_connected{cell="0"} 1\npgherald_hub_connected{cell="1"} 0\n');
  expect(metrics).toContain('pgherald_gateway_sockets{cell="0",region="weur",shard="0"} 1\n');
});

test("the jurisdiction us is accepted", async () => {
  const rig = startEdge({ HERALD_JURISDICTION: "us" });
  await rig.socket();
  expect(rig.calls[0]).toMatchObject({ route: "ws", jurisdiction: "us" });
});
