// A database, a Worker and bridges between them, with plain sockets for clients.
import { expect, onTestFinished } from "vitest";
import WebSocket from "ws";
import { startProxy } from "../../dev/proxy.ts";
import { startWorker } from "../../dev/worker.ts";
import { startBridge } from "../../src/bridge/bridge.ts";
import { installScript } from "../../src/schema/script.ts";
import { freshDatabase } from "../support/database.ts";
import { range } from "../support/events.ts";

export { range };

export const SECRET = "a-bridge-secret-for-tests";

export async function proxyTo(url) {
  const proxy = await startProxy(url);
  onTestFinished(() => proxy.close());
  return proxy;
}

export async function startRig({ durable = false, vars = () => ({}) } = {}) {
  const db = await freshDatabase();
  if (durable) await db.query(installScript());
  const worker = await startWorker({
    vars: {
      HERALD_BRIDGE_SECRET: SECRET,
      HERALD_PUBLIC_CHANNELS: ">",
      HERALD_REGIONS: "weur,enam",
      ...(await vars(db)),
    },
  });
  onTestFinished(() => worker.destroy());
  const stats = async () =>
    (await fetch(`${worker.url}/stats`, { headers: { authorization: `Bearer ${SECRET}` } })).json();

  return {
    db,
    worker,
    stats,
    /** Sends the numbers `from` to `to` in one transaction, each padded with `padding` spaces. */
    send: (channel, from, to = from, padding = 0) =>
      db.query(
        `select ${durable ? "herald.publish" : "pg_notify"}($1, n || repeat(' ', $4)) from generate_series($2::int, $3::int) n`,
        [channel, from, to, padding],
      ),

    async bridge({ target = db.url, ...options } = {}) {
      const log = [];
      const bridge = await startBridge(target, {
        edge: worker.url,
        secret: SECRET,
        channels: "orders,refunds,user.*",
        name: "rig",
        durable,
        minBackoffMs: 10,
        maxBackoffMs: 100,
        drainTimeoutMs: 200,
        log: (entry) => log.push(entry),
        ...options,
      });
      onTestFinished(() => bridge.close());
      return Object.assign(bridge, { log });
    },

    /** Resolves once the subscription in `query` is acknowledged, unless `wait` is false. */
    async socket(query = "channel=orders", wait = true) {
      const socket = new WebSocket(`${worker.wsUrl}?${query}`).on("error", () => {});
      onTestFinished(() => socket.terminate());
      const frames = [];
      socket.on("message", (data) => frames.push(JSON.parse(data)));
      const of = (type) => frames.filter((frame) => frame.type === type);
      const closed = new Promise((resolve) => socket.on("close", resolve));
      const brief = (event) => (event.type === "gap" ? `gap:${event.reason}` : Number(event.payload));
      let lastId = 0;
      const request = async (frame) => {
        const id = ++lastId;
        socket.send(JSON.stringify({ ...frame, id }));
        await expect.poll(() => frames.some((reply) => reply.id === id)).toBe(true);
        return frames.find((reply) => reply.id === id);
      };
      if (wait) await expect.poll(() => of("subscribed")).toHaveLength(1);
      return {
        socket,
        closed,
        of,
        request,
        seen: () => of("events").flatMap(({ events }) => events.map(brief)),
        cursor: () => frames.findLast((frame) => frame.cursor).cursor,
        async replay(after, topics = ["orders"], limit = undefined) {
          const seen = [];
          for (let page = { cursor: after, more: true }; page.more; seen.push(...page.events.map(brief))) {
            page = await request({ type: "read", topics, after: page.cursor, limit });
          }
          return seen;
        },
      };
    },
  };
}
