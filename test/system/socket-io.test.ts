import { fork } from "node:child_process";
import { once } from "node:events";
import { expect, onTestFinished, test } from "vitest";
import { idleClient, next, proxyTo } from "../socket-io/rig.ts";
import { logDatabase } from "../support/durable.ts";

const ROOMS = ["red", "blue"];
const ROUNDS = 12;

async function startServer(proxy) {
  const child = fork(new URL("socket-io-server.ts", import.meta.url), [proxy.url], { execArgv: [] });
  const exited = once(child, "exit");
  onTestFinished(() => void child.kill("SIGKILL"));
  const [port] = await once(child, "message");
  return { child, port, proxy, exited };
}

test("three processes under cuts and a rolling restart give each client every broadcast once, in one order", {
  timeout: 180_000,
}, async () => {
  const db = await logDatabase();
  const servers = await Promise.all([0, 1, 2].map(async () => startServer(await proxyTo(db.url))));
  const clients = await Promise.all(
    [0, 1, 2, 3, 4, 5].map(async (index) => {
      const client = { ...idleClient(servers[index % 3].port), room: ROOMS[index % 2], at: index % 3 };
      client.socket.auth = { room: client.room };
      await Promise.all([next(client.socket, "welcome"), client.connect()]);
      return client;
    }),
  );
  const move = async (client, to) => {
    client.at = to;
    expect(await client.connect(servers[to].port)).toBe(true);
  };

  const sent = [];
  const sending = setInterval(() => {
    for (const { child, port } of servers.filter(({ child }) => child.connected)) {
      const broadcast = { room: ROOMS[(sent.length >> 2) % 2], value: `${port} ${sent.length}` };
      sent.push(broadcast);
      child.send(broadcast);
    }
  }, 4);
  onTestFinished(() => clearInterval(sending));

  for (let round = 0; round < ROUNDS; round++) {
    const { proxy } = servers[round % 3];
    const wanderer = clients[(round * 5) % clients.length];
    const isNoticed = round % 2 === 0;
    if (isNoticed) wanderer.drop();
    else wanderer.deafen();
    // A frozen statement reaches Postgres after its retry has, so the log holds that bundle twice.
    if (round % 4 === 3) {
      const { attempts } = proxy;
      proxy.freeze();
      await expect.poll(() => proxy.attempts).toBeGreaterThan(attempts + 1);
    } else proxy.refuse();
    const sentBefore = sent.length;
    await expect.poll(() => sent.length).toBeGreaterThan(sentBefore + 60);
    proxy.restore();
    const endOldConnection = isNoticed ? undefined : wanderer.abandon();
    await move(wanderer, (wanderer.at + 1) % 3);
    endOldConnection?.();
  }

  for (const [index, { child, exited, proxy }] of servers.entries()) {
    const evicted = clients.filter(({ at }) => at === index);
    const gone = evicted.map(({ socket }) => next(socket, "disconnect"));
    await new Promise((resolve) => child.send({ room: "nobody" }, () => resolve(child.disconnect())));
    expect((await Promise.all([exited, ...gone]))[0]).toEqual([0, null]);
    servers[index] = await startServer(proxy);
    await Promise.all(evicted.map((client) => move(client, index)));
  }
  clearInterval(sending);

  const sender = (value) => value.split(" ")[0];
  const bySender = (values) => Object.groupBy(values, sender);
  for (const { room, got } of clients) {
    const owed = sent.filter((each) => each.room === room).map(({ value }) => value);
    await expect.poll(() => got.length).toBeGreaterThanOrEqual(owed.length);
    expect(bySender(got)).toEqual(bySender(owed));
    expect(got).toEqual(clients.find((other) => other.room === room).got);
  }
});
