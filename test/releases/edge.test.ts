// Clients, bridges and Workers of a release and of today work together, and a deploy keeps the objects' storage.
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { SignJWT } from "jose";
import { expect, onTestFinished, test } from "vitest";
import { WebSocket } from "ws";
import { startProxy } from "../../dev/proxy.ts";
import { startWorker } from "../../dev/worker.ts";
import { type Build, CHECKOUT, PRESENT } from "../../scripts/releases/release.ts";
import { record } from "../client/record.ts";
import { type Database, freshDatabase } from "../support/database.ts";
import { startNodeHost } from "../support/node-host.ts";
import { isFirst, missing, onEachRelease } from "./each-release.ts";

const SECRET = "a-secret-for-these-tests-and-nothing-else";
const QUICK = { minBackoffMs: 20, maxBackoffMs: 200 };
const MODES = [
  ["NOTIFY", false],
  ["the log", true],
] as const;

const range = (first, last) => Array.from({ length: last - first + 1 }, (_, index) => first + index);
const workerOf = ({ dir }: Build): string => join(dir, "dist/esm/edge/index.js");

/** For some minutes after a deploy, Cloudflare may run one object on the old code and another on the new. */
function halfDeployed(hub: Build, gateway: Build): string {
  const main = join(CHECKOUT, `.cache/hub-of-${hub.name}-gateway-of-${gateway.name}.js`.replaceAll(" ", "-"));
  const from = (built) => JSON.stringify(workerOf(built));
  writeFileSync(main, `export { Hub } from ${from(hub)}; export { default, Gateway } from ${from(gateway)};`);
  return main;
}

function publish(db: Database, durable: boolean, channel: string, values: number[]): Promise<unknown> {
  const send = durable ? "herald.publish" : "pg_notify";
  return db.query(`select ${send}($1, value) from unnest($2::text[]) value`, [channel, values]);
}

async function signIn(built: Build, url: string) {
  const token = await new SignJWT({ channels: ["user.4"] })
    .setProtectedHeader({ alg: "HS256" })
    .setExpirationTime("1h")
    .sign(new TextEncoder().encode(SECRET));
  const { connect } = await built.load("client");
  const client = await connect(`${url}?region=weur`, { WebSocket, token, onError() {}, ...QUICK });
  onTestFinished(() => client.close());
  return client;
}

/** The Worker always has the release's wrangler.toml, because a user's own does not change with an upgrade. */
async function startEdge(release: Build, main: string, bridgeBuild: Build, durable: boolean) {
  const vars = {
    HERALD_BRIDGE_SECRET: SECRET,
    HERALD_JWT_SECRET: SECRET,
    HERALD_PUBLIC_CHANNELS: "orders,shop.>",
    HERALD_ROOMS: "shop.*",
  };
  const [db, worker] = await Promise.all([
    freshDatabase(),
    startWorker({ config: release.wranglerConfig, main, vars }),
  ]);
  onTestFinished(() => worker.destroy());
  const { install, startBridge } = await bridgeBuild.load("index");
  if (durable) await install(db.url);
  const channels = "orders,shop.>,user.>";
  const options = {
    edge: worker.url,
    secret: SECRET,
    channels,
    durable,
    drainTimeoutMs: 500,
    log() {},
    ...QUICK,
  };
  const bridge = await startBridge(db.url, options);
  onTestFinished(() => bridge.close());
  const get = (path, secret = SECRET, method = "GET") =>
    fetch(worker.url + path, { method, headers: { authorization: `Bearer ${secret}` } });
  const stats = async () => (await get("/stats")).json();
  return {
    worker,
    bridge,
    get,
    stats,
    connect: (built: Build, url = worker.wsUrl) => signIn(built, url),
    /** Commits the values in one transaction, and waits until the Hub has stored them. */
    async send(channel, ...values) {
      const before = (await stats()).hub.messages;
      await publish(db, durable, channel, values);
      await expect.poll(async () => (await stats()).hub.messages).toBe(before + values.length);
    },
  };
}

/** The path to each value of some JSON, with the value's type. */
const shapeOf = (value, path = ""): string[] =>
  value && typeof value === "object"
    ? Object.entries(value).flatMap(([key, inner]) => shapeOf(inner, `${path}.${key}`))
    : [`${path}: ${typeof value}`];

onEachRelease((release) => {
  const mixes = {
    "the released bridge and the present Worker": [release, workerOf(PRESENT)],
    "the present bridge and the released Worker": [PRESENT, workerOf(release)],
    "the present bridge and Worker": [PRESENT, workerOf(PRESENT)],
    "a released Hub and a present Gateway": [release, halfDeployed(release, PRESENT)],
    "a present Hub and a released Gateway": [release, halfDeployed(PRESENT, release)],
  } as const;
  /** What `liveRows` advises on each with the first release, for a channel that has no watch. */
  const rowsAdvice = {
    "the released bridge and the present Worker": "Upgrade pgherald on the bridge",
    "the present bridge and the released Worker": "a Worker as new as this client",
    "the present bridge and Worker": "rows => true",
    "a released Hub and a present Gateway": "when the deploy has finished",
    "a present Hub and a released Gateway": "a Worker as new as this client",
  };

  for (const [mode, durable] of MODES) {
    test.for(Object.keys(mixes))(
      `on ${mode}, clients of both ages listen and resume through %s`,
      async (mix) => {
        const [bridgeBuild, main] = mixes[mix];
        const edge = await startEdge(release, main, bridgeBuild, durable);
        const proxy = await startProxy(edge.worker.wsUrl);
        onTestFinished(() => proxy.close());
        const clients = [await edge.connect(release, proxy.url), await edge.connect(PRESENT, proxy.url)];
        const topics = ["orders", "user.4", durable ? { pattern: "shop.*" } : "shop.eu"];
        const seen = await Promise.all(clients.map((client) => record(client, topics)));
        for (const client of clients)
          await expect(client.listen("user.5")).rejects.toMatchObject({ code: "FORBIDDEN" });
        // A part that does not know rooms must say so, and never be sent a frame over which it closes its socket.
        const joining = (await PRESENT.load("room")).joinRoom(clients[1], "shop.eu");
        if (durable && mix === "the present bridge and Worker") (await joining).send("hello");
        else {
          // A released Hub passes on its bridge's word that the room's channel is not on the allow-list.
          const code = mix === "a released Hub and a present Gateway" ? "FORBIDDEN" : "UNSUPPORTED";
          await expect(joining).rejects.toMatchObject({ code });
        }
        expect(clients[1].stats().reconnects).toBe(0);
        const { liveRows } = await PRESENT.load("client");
        await expect(liveRows(clients[1], "orders")).rejects.toMatchObject({
          code: "UNSUPPORTED",
          message: expect.stringContaining(
            durable ? (isFirst(release) ? rowsAdvice[mix] : "rows => true") : "durable mode",
          ),
        });

        await edge.send("orders", ...range(1, 200));
        await expect.poll(() => seen).toEqual([range(1, 200), range(1, 200)]);
        const cursors = seen.map(({ subscription }) => subscription.cursor);
        proxy.refuse();
        await edge.send("user.4", 201);
        await edge.send("shop.eu", 202);
        proxy.restore();
        await edge.send("orders", 203);
        await expect.poll(() => seen).toEqual([range(1, 203), range(1, 203)]);

        // Each takes the cursor that the other stored, as a page does that is reloaded into another version.
        const resumed = await Promise.all(
          clients.map((client, age) => record(client, topics, { since: cursors[1 - age] })),
        );
        const last = await Promise.all(
          clients.map((client) => record(client, "user.4", { replayLast: true })),
        );
        await expect
          .poll(() => [...resumed, ...last])
          .toEqual([range(201, 203), range(201, 203), [201], [201]]);
      },
    );

    test(`on ${mode}, the released client listens and resumes through the gateway in Node`, async () => {
      const db = await freshDatabase();
      if (durable) await (await PRESENT.load("index")).install(db.url);
      const vars = { HERALD_JWT_SECRET: SECRET, HERALD_PUBLIC_CHANNELS: "orders" };
      const host = await startNodeHost(db.url, { durable, vars });
      onTestFinished(() => host.destroy());
      const proxy = await startProxy(host.wsUrl);
      onTestFinished(() => proxy.close());
      const seen = await record(await signIn(release, proxy.url), ["orders", "user.4"]);

      await publish(db, durable, "orders", range(1, 200));
      await expect.poll(() => seen).toEqual(range(1, 200));
      proxy.refuse();
      await publish(db, durable, "user.4", [201]);
      proxy.restore();
      await publish(db, durable, "orders", [202]);

      await expect.poll(() => seen).toEqual(range(1, 202));
    });

    test(`on ${mode}, a deploy keeps the window, the cursors and the totals`, async () => {
      const edge = await startEdge(release, workerOf(release), release, durable);
      const stayed = await record(await edge.connect(release), ["orders", "user.4"]);
      await edge.send("orders", 1);
      await expect.poll(() => stayed).toEqual([1]);
      const since = stayed.subscription.cursor;
      await edge.send("user.4", 2);
      await edge.send("orders", 3);
      await expect.poll(() => edge.bridge.stats().queuedMessages).toBe(0);
      const { cursor, messages, windowMessages } = (await edge.stats()).hub;

      await edge.worker.restart({ main: workerOf(PRESENT) });

      expect((await edge.stats()).hub).toMatchObject({ cursor, messages, windowMessages, durable });
      const returned = await record(await edge.connect(PRESENT), ["orders", "user.4"], { since });
      await edge.send("orders", 4);
      await expect.poll(() => [stayed, returned]).toEqual([range(1, 4), range(2, 4)]);
      // The stored window answered both, and not the log.
      expect((await edge.stats()).hub.logReads).toBe(0);
    });
  }

  test("the released bridge feeds a Worker with several cells, or fails to start and says why", async () => {
    const vars = { HERALD_BRIDGE_SECRET: SECRET, HERALD_CELLS: "3" };
    const [db, worker] = await Promise.all([freshDatabase(), startWorker({ vars })]);
    onTestFinished(() => worker.destroy());
    const { startBridge } = await release.load("index");
    const starting = startBridge(db.url, { edge: worker.url, secret: SECRET, channels: "orders", log() {} });
    if (isFirst(release)) return expect(starting).rejects.toThrow(/only one cell.*Upgrade.*HERALD_CELLS/);
    const bridge = await starting;
    onTestFinished(() => bridge.close());
    await expect.poll(() => bridge.stats().cells.map(({ attached }) => attached)).toEqual([true, true, true]);
  });

  test("every route, figure, frame and close code is as it was", async () => {
    async function observe(built: Build): Promise<string[]> {
      const edge = await startEdge(release, workerOf(built), built, false);
      const facts = [];
      const socket = new WebSocket(`${edge.worker.wsUrl}?channel=orders&region=weur&shard=0`);
      const types = [];
      socket.on("message", (data) => {
        const frame = String(data) === "pong" ? { type: "pong" } : JSON.parse(String(data));
        types.push(frame.type);
        facts.push(...shapeOf(frame, `frame ${frame.type}`));
      });
      const answer = async (type, ask) => {
        await ask();
        await expect.poll(() => types).toContain(type);
      };
      const request = (frame) => () => socket.send(JSON.stringify({ id: 1, ...frame }));
      await answer("subscribed", () => {});
      const after = (await edge.stats()).hub.cursor;
      await answer("events", () => edge.send("orders", 1));
      await answer("pong", () => socket.send("ping"));
      await answer("page", request({ type: "read", topics: ["orders"], after }));
      await answer("position", request({ type: "beforeLast", channel: "orders" }));
      await answer("error", request({ type: "auth", token: "not a token" }));
      await answer("authorized", request({ type: "auth", token: null }));
      await answer("refused", request({ type: "subscribe", topics: ["user.5"] }));

      for (const path of ["/ws", "/health", "/bridge", "/stats", "/metrics", "/nowhere"]) {
        const responses = [edge.get(path), edge.get(path, "wrong"), edge.get(path, SECRET, "POST")];
        facts.push(`${path}: ${(await Promise.all(responses)).map(({ status }) => status)}`);
      }
      facts.push(...shapeOf(await (await edge.get("/health")).json(), "/health"));
      facts.push(...shapeOf(await edge.stats(), "/stats"));
      facts.push(...shapeOf({ stats: edge.bridge.stats(), health: edge.bridge.health() }, "bridge"));
      const metrics = (await (await edge.get("/metrics")).text()) + (await edge.bridge.metrics());
      facts.push(...metrics.match(/^# TYPE pgherald_.*/gm));

      await answer("unsubscribed", request({ type: "unsubscribe", topics: ["orders"] }));
      socket.send("not JSON");
      facts.push(`a bad frame closes with ${(await once(socket, "close"))[0]}`);
      const [code] = await once(new WebSocket(`${edge.worker.wsUrl}?v=99`), "close");
      return [...facts, `an unknown version closes with ${code}`];
    }

    expect(missing(await observe(release), await observe(PRESENT))).toEqual([]);
  });
});
