// The whole path for one test: a database, a host, and clients. The host is a bridge with workerd, or a Node server.
import { SignJWT } from "jose";
import { expect, onTestFinished } from "vitest";
import { WebSocket } from "ws";
import { startProxy } from "../../dev/proxy.ts";
import { startWorker } from "../../dev/worker.ts";
import { connect } from "../../src/client.ts";
import { install, startBridge } from "../../src/index.ts";
import { record, recordStatus } from "../client/record.ts";
import { freshDatabase } from "../support/database.ts";
import { startNodeHost } from "../support/node-host.ts";

export const BRIDGE_SECRET = "a-bridge-secret-for-these-tests-alone";
const JWT_SECRET = "a-token-secret-for-these-tests-alone";
const ALLOWED = "orders,refunds,shop.>,user.>";
const QUICK_RETRIES = { minBackoffMs: 20, maxBackoffMs: 200 };

/** The hosts that the conformance suite runs against. */
export const HOSTS = ["edge", "node"] as const;

export const range = (first, last) => Array.from({ length: last - first + 1 }, (_, index) => first + index);

export const signToken = (channels, seconds?, secret?) => signClaims({ channels }, seconds, secret);

export const signClaims = (claims, seconds = 3600, secret = JWT_SECRET) =>
  new SignJWT(claims)
    .setProtectedHeader({ alg: "HS256" })
    .setExpirationTime(Math.ceil(Date.now() / 1000) + seconds)
    .sign(new TextEncoder().encode(secret));

export async function faultProxy(url) {
  const proxy = await startProxy(url);
  onTestFinished(() => proxy.close());
  return proxy;
}

/** A client on `orders` whose link can be broken. */
export async function behindProxy(system, options = {}) {
  const proxy = await faultProxy(system.worker.wsUrl);
  const client = await system.connect({ url: proxy.url, ...options });
  return { proxy, client, statuses: recordStatus(client), seen: await record(client, "orders") };
}

/** `orders`, `refunds` and `shop.>` are public, `user.>` needs a token, and `internal` is not on the allow-list. */
export async function startSystem({
  host = "edge",
  vars = {},
  durable = false,
  bridged = true,
  clusterUrl = undefined,
} = {}) {
  const settings = {
    HERALD_BRIDGE_SECRET: BRIDGE_SECRET,
    HERALD_JWT_SECRET: JWT_SECRET,
    HERALD_PUBLIC_CHANNELS: "orders,refunds,internal,shop.>",
    ...vars,
  };
  const creating = freshDatabase(clusterUrl).then(async (database) => {
    if (durable) await install(database.url);
    return database;
  });
  const [database, worker] = await Promise.all([
    creating,
    host === "edge"
      ? startWorker({ vars: settings })
      : creating.then(({ url }) =>
          startNodeHost(url, { durable, vars: { HERALD_DATABASE_CHANNELS: ALLOWED, ...settings } }),
        ),
  ]);
  onTestFinished(() => worker.destroy());

  const system = {
    database,
    /** The host, which in Node has the same controls as a Worker. */
    worker,
    /** The first bridge, unless `bridged` is false or the host is Node. */
    bridge: undefined,

    async startBridge({ databaseUrl = database.url, ...options } = {}) {
      const bridge = await startBridge(databaseUrl, {
        edge: worker.url,
        secret: BRIDGE_SECRET,
        channels: ALLOWED,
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

    /** The figures of the first gateway that has sockets, and those of what feeds it, by the same names on both hosts. */
    async figures() {
      const stats = await system.stats();
      if (host === "node") return stats;
      const { messages, logReads, windowMessages } = stats.hub;
      const followedChannels = system.bridge?.stats().channels;
      return {
        ...stats.gateways[0],
        sockets: stats.sockets,
        messages,
        logReads,
        windowMessages,
        followedChannels,
      };
    },

    /** Sends, and waits until the Hub has stored it, or the gateway in Node has taken it. */
    async sendToHub(channel, ...payloads) {
      // In Node the log is the only store that a channel with no session has.
      if (host === "node" && durable) return system.send(channel, ...payloads);
      const stored = async () => (await system.figures()).messages;
      const before = await stored();
      await system.send(channel, ...payloads);
      await expect.poll(stored).toBe(before + payloads.length);
    },
  };
  if (bridged && host === "edge") system.bridge = await system.startBridge();
  return system;
}
