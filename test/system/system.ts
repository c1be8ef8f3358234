// The whole path for one test: a database, a bridge, the Worker in workerd, and clients.
import { SignJWT } from "jose";
import { expect, onTestFinished } from "vitest";
import { WebSocket } from "ws";
import { connect } from "../../src/client.ts";
import { install, startBridge } from "../../src/index.ts";
import { freshDatabase } from "../support/database.ts";
import { startProxy } from "../support/proxy.ts";
import { startWorker } from "../support/worker.ts";

const BRIDGE_SECRET = "a-bridge-secret-for-these-tests-alone";
const JWT_SECRET = "a-token-secret-for-these-tests-alone";
const QUICK_RETRIES = { minBackoffMs: 20, maxBackoffMs: 200 };

export const range = (first, last) => Array.from({ length: last - first + 1 }, (_, index) => first + index);

export const signToken = (channels, seconds = 3600, secret = JWT_SECRET) =>
  new SignJWT({ channels })
    .setProtectedHeader({ alg: "HS256" })
    .setExpirationTime(Math.ceil(Date.now() / 1000) + seconds)
    .sign(new TextEncoder().encode(secret));

export async function faultProxy(url) {
  const proxy = await startProxy(url);
  onTestFinished(() => proxy.close());
  return proxy;
}

/** `orders`, `refunds` and `shop.>` are public, `user.>` needs a token, and `internal` is kept back by the bridge. */
export async function startSystem({
  vars = {},
  durable = false,
  bridged = true,
  clusterUrl = undefined,
} = {}) {
  const [database, worker] = await Promise.all([
    freshDatabase(clusterUrl),
    startWorker({
      vars: {
        HERALD_BRIDGE_SECRET: BRIDGE_SECRET,
        HERALD_JWT_SECRET: JWT_SECRET,
        HERALD_PUBLIC_CHANNELS: "orders,refunds,internal,shop.>",
        ...vars,
      },
    }),
  ]);
  onTestFinished(() => worker.destroy());
  if (durable) await install(database.url);

  const system = {
    database,
    worker,
    /** The first bridge, unless `bridged` is false. */
    bridge: undefined,

    async startBridge({ databaseUrl = database.url, ...options } = {}) {
      const bridge = await startBridge(databaseUrl, {
        edge: worker.url,
        secret: BRIDGE_SECRET,
        channels: "orders,refunds,shop.>,user.>",
        name: "test",
        durable,
        drainTimeoutMs: 500,
        log: () => {},
        ...QUICK_RETRIES,
        ...options,
      });
      onTestFinished(() => bridge.close());
      return bridge;
    },

    /** The client's `errors` holds what `onError` has heard. */
    async connect({ url = worker.wsUrl, region = "weur", ...options } = {}) {
      const errors = [];
      const onError = (error) => errors.push(error);
      const client = await connect(`${url}?region=${region}`, {
        WebSocket,
        onError,
        ...QUICK_RETRIES,
        ...options,
      });
      onTestFinished(() => client.close());
      return Object.assign(client, { errors });
    },

    /** Commits the payloads in one transaction. */
    async send(channel, ...payloads) {
      const send = durable ? "herald.publish" : "pg_notify";
      await database.query(`select ${send}($1, payload) from unnest($2::text[]) as payload`, [
        channel,
        payloads.map(String),
      ]);
    },

    async stats() {
      const headers = { authorization: `Bearer ${BRIDGE_SECRET}` };
      return (await fetch(`${worker.url}/stats`, { headers })).json();
    },

    /** Sends, and waits until the Hub has stored it. */
    async sendToHub(channel, ...payloads) {
      const stored = async () => (await system.stats()).hub.messages;
      const before = await stored();
      await system.send(channel, ...payloads);
      await expect.poll(stored).toBe(before + payloads.length);
    },
  };
  if (bridged) system.bridge = await system.startBridge();
  return system;
}
