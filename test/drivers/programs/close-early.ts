// Closes dispatchers at awkward moments. The test is that this program ends by itself.
import { once } from "node:events";
import { createServer } from "node:net";
import pg from "pg";
import postgres from "postgres";
import { startProxy } from "../../../dev/proxy.ts";
import { connect } from "../../../src/index.ts";
import { postgresDriver } from "../../../src/postgres.ts";
import { nextStatus } from "../../support/events.ts";

const pools = [];
const pooled = (connectionString) => {
  pools.push(new pg.Pool({ connectionString, connectionTimeoutMillis: 2_000 }));
  return pools.at(-1);
};

async function closeWithListenPending(herald) {
  const waiting = herald.listen("a").catch((error) => error.code);
  await new Promise((resolve) => setImmediate(resolve));
  await herald.close();
  console.log(await waiting);
}

const mute = createServer((socket) => socket.on("error", () => {}).resume());
await once(mute.listen(0, "127.0.0.1"), "listening");
const muteUrl = `postgres://user@127.0.0.1:${mute.address().port}/db`;
const proxies = [];

for (const targetOf of [(url) => url, pooled, (url) => postgresDriver(postgres(url))]) {
  const dialled = once(mute, "connection");
  const connecting = await connect(targetOf(muteUrl), { lazy: true });
  await dialled;
  await closeWithListenPending(connecting);

  const proxy = await startProxy(process.argv[2]);
  proxies.push(proxy);
  const backingOff = await connect(targetOf(proxy.url), { minBackoffMs: 3_600_000, maxBackoffMs: 3_600_000 });
  proxy.cut();
  await nextStatus(backingOff, "disconnected");
  await closeWithListenPending(backingOff);

  const frozen = await connect(targetOf(proxy.url));
  proxy.freeze();
  await closeWithListenPending(frozen);
}
await Promise.all(pools.map((pool) => pool.end()));
await Promise.all(proxies.map((proxy) => proxy.close()));
mute.close();
