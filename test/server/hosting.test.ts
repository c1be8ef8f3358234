// `createGateway` inside an application's own server.
import { once } from "node:events";
import { createServer } from "node:http";
import { createServer as createVite } from "vite";
import { expect, onTestFinished, test } from "vitest";
import { Sender, WebSocket, WebSocketServer } from "ws";
import { connect } from "../../src/client.ts";
import { memoryDriver } from "../../src/index.ts";
import { CloseCode } from "../../src/protocol/client-frames.ts";
import { readServerSettings, SETTING_NAMES } from "../../src/server/settings.ts";
import { textFrame } from "../../src/server/text-frame.ts";
import { createGateway, HeraldError } from "../../src/server.ts";
import { emptyFolder } from "../cli/run.ts";
import { record } from "../client/record.ts";
import { openEvents } from "../support/event-reader.ts";
import { faultProxy } from "../system/system.ts";

async function startApp(options = {}) {
  const driver = memoryDriver();
  const gateway = await createGateway(driver, { publicChannels: ["news"], ...options });
  const server = createServer((request, response) =>
    gateway.middleware(request, response, () => response.end("app")),
  );
  gateway.attach(server);
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(async () => {
    await gateway.close();
    server.close().closeAllConnections();
  });
  const url = `http://127.0.0.1:${server.address().port}`;
  return {
    gateway,
    server,
    url,
    send: (channel, payload) => driver.notify(channel, payload, {}),
    async connect(path = "/ws", settings = {}) {
      const client = await connect(url + path, { minBackoffMs: 10, onError() {}, ...settings });
      onTestFinished(() => client.close());
      return client;
    },
  };
}

test("it takes only its own paths, and leaves the application's routes and Vite's upgrades alone", async () => {
  const app = await startApp({ basePath: "realtime/" });
  const [unwanted] = await once(new WebSocket(`${app.url}/other`), "error");
  expect(unwanted.message).toContain("200");
  expect(() => app.gateway.attach(app.server)).toThrow(/attached at \/realtime\/ws .* already/);

  const vite = await createVite({
    root: emptyFolder(),
    configFile: false,
    logLevel: "silent",
    server: { middlewareMode: true, hmr: { server: app.server }, watch: null },
  });
  onTestFinished(() => vite.close());
  const chat = new WebSocketServer({ noServer: true });
  app.server.on("upgrade", (request, stream, head) => {
    if (request.url === "/ws") chat.handleUpgrade(request, stream, head, (socket) => socket.send("chat"));
  });
  const greetings = [new WebSocket(app.url, "vite-hmr"), new WebSocket(`${app.url}/ws`)].map(
    async (socket) => {
      const [data] = await once(socket, "message");
      socket.terminate();
      return `${data}`;
    },
  );
  expect(await Promise.all(greetings)).toEqual(['{"type":"connected"}', "chat"]);

  const seen = await record(await app.connect("/realtime/ws"), "news");
  await app.send("news", "1");
  await expect.poll(() => seen).toEqual([1]);
  for (const path of ["/health", "/events", "/realtime/metrics", "/realtime/stats", "//realtime/health"]) {
    expect(await (await fetch(app.url + path)).text()).toBe("app");
  }
  expect((await app.gateway.fetch(new Request("http://app.test/realtime/health"))).status).toBe(200);
  expect((await app.gateway.fetch(new Request("http://app.test/health"))).status).toBe(404);
});

test("a frame is encoded as ws would encode it, on each side of the longer lengths", () => {
  for (const bytes of [2, 125, 126, 65_535, 65_536]) {
    const text = "é".padEnd(bytes - 1, "x");
    const expected = Buffer.concat(Sender.frame(Buffer.from(text), { fin: true, opcode: 1 }));
    expect(textFrame(text).equals(expected)).toBe(true);
  }
});

test("a hook maps tokens to channels, and its passing fault is no reason for EventSource to give up", async () => {
  const app = await startApp({
    authorize(token) {
      if (token === "later") throw new HeraldError("CONNECTION_FAILED", "the session store is down");
      return token === "sesame" ? { channels: ["user.4.*"], expiresAt: Infinity } : undefined;
    },
  });
  const seen = await record(await app.connect("/ws", { token: "sesame" }), "user.4.inbox");
  await app.send("user.4.inbox", "1");
  await expect.poll(() => seen).toEqual([1]);
  const url = `${app.url}/events?channel=user.4.inbox`;
  expect((await fetch(`${url}&token=other`)).status).toBe(401);
  const later = await openEvents(`${url}&token=later`);
  expect([later.response.status, await later.ended]).toEqual([
    200,
    { code: "CONNECTION_FAILED", message: expect.not.stringContaining("store") },
  ]);
});

test("close sends every client elsewhere, and waits for none that has vanished", async () => {
  const app = await startApp();
  const proxy = await faultProxy(app.url);
  const [socket, vanished] = [app.url, proxy.url].map(
    (url) => new WebSocket(new URL("/ws?channel=news", url)),
  );
  onTestFinished(() => vanished.terminate());
  await Promise.all([once(socket, "message"), once(vanished, "message")]);
  const events = await openEvents(`${app.url}/events?channel=news`);
  const leaving = await openEvents(`${app.url}/events?channel=news`);
  leaving.close();
  await expect.poll(() => app.gateway.stats().sockets).toBe(3);

  proxy.freeze();
  const [[code]] = await Promise.all([once(socket, "close"), app.gateway.close(), app.gateway.close()]);
  expect([code, await events.ended]).toMatchObject([CloseCode.restart, { code: "CONNECTION_FAILED" }]);
  expect((await fetch(`${app.url}/health`)).status).toBe(503);
  const late = await openEvents(`${app.url}/events?channel=news`);
  expect([late.response.status, await late.ended]).toMatchObject([200, { code: "CONNECTION_FAILED" }]);
  await once(app.server.close(), "close");
});

test.for([
  [{ maxSockets: 0 }, /maxSockets is not valid.*from 1 to/],
  [{ publicChannels: [{ pattern: "a.>.b" }] }, /publicChannels is not valid.*a\.>\.b/],
  [{ allowedOrigins: ["app.test"] }, /allowedOrigins is not valid/],
  [{ jwtSecret: "too-short" }, /jwtSecret is not valid.*32 bytes/],
  [{ public: ["news"] }, /no option "public"/],
  [{ channels: " " }, /channels is empty/],
])("the options %j are refused by name", async ([options, words]) => {
  await expect(createGateway(memoryDriver(), options)).rejects.toMatchObject({
    code: "INVALID_OPTION",
    message: expect.stringMatching(words),
  });
});

test("every setting that a gateway in Node reads is also an option", () => {
  const read = new Set();
  readServerSettings(new Proxy({}, { get: (_, name) => void read.add(name) }));
  expect([...read].sort()).toEqual(Object.values(SETTING_NAMES).sort());
});
