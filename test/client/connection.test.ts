// How the client connects, fails to, and comes back.
import { once } from "node:events";
import { createServer } from "node:http";
import { expect, onTestFinished, test, vi } from "vitest";
import { WebSocket } from "ws";
import { freePort } from "../../dev/ports.ts";
import { startProxy } from "../../dev/proxy.ts";
import { connect } from "../../src/client.ts";
import { CloseCode } from "../../src/protocol/client-frames.ts";
import { record, recordStatus } from "./record.ts";
import { scriptedEdge } from "./scripted-edge.ts";

test("the Worker's URL is taken in each form that people write it", async () => {
  const edge = await scriptedEdge();
  const { host } = new URL(edge.url);
  const forms = [
    `http://${host}`,
    `ws://${host}/`,
    ` ws://${host}/ws/\r\n`,
    `HTTP://${host}/ws#top`,
    new URL(edge.url),
  ];
  for (const form of forms) await edge.connect({}, form);
  await edge.connect({}, `ws://${host}/live/ws?tenant=7`);
  expect(edge.paths).toEqual([...forms.map(() => "/ws?v=1&packed=1"), "/live/ws?tenant=7&v=1&packed=1"]);
});

test.each([
  "",
  "/ws",
  "localhost:8787",
  "postgres://app:hunter2@localhost/shop",
  "ws://app:hunter2@localhost",
  undefined,
])("the URL %j fails at once, even when lazy, and is not quoted", async (url) => {
  const error = await connect(url, { lazy: true }).catch((error) => error);
  expect(error).toMatchObject({
    code: "CONNECTION_FAILED",
    message: expect.stringContaining("wss://host/ws"),
  });
  expect(error.message).not.toContain("hunter2");
});

test.each([
  ["ws", WebSocket],
  ["the runtime", globalThis.WebSocket],
])(
  "a closed port and a wrong path name the address without its query, on the WebSocket of %s",
  async (_, WebSocket) => {
    const server = createServer((_, response) => response.writeHead(404).end());
    await once(server.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => server.close().closeAllConnections());
    for (const port of [await freePort(), server.address().port]) {
      const error = await connect(`ws://127.0.0.1:${port}/wrong?key=hunter2`, { WebSocket }).catch(
        (error) => error,
      );
      expect(error.code).toBe("CONNECTION_FAILED");
      expect(error.message).toMatch(new RegExp(`ws://127.0.0.1:${port}/wrong .*Check that the gateway runs`));
      expect(error.message).not.toContain("hunter2");
    }
  },
);

test("a server that speaks something else is named as such", async () => {
  const edge = await scriptedEdge({ greet: (socket) => socket.send("Welcome!") });
  await expect(edge.connect()).rejects.toThrow(/does not speak pgherald's protocol/);
});

test("a runtime with no WebSocket is told to pass one", async () => {
  vi.stubGlobal("WebSocket", undefined);
  onTestFinished(() => vi.unstubAllGlobals());
  await expect(connect("ws://127.0.0.1/ws")).rejects.toMatchObject({
    code: "UNSUPPORTED",
    message: expect.stringContaining("{ WebSocket }"),
  });
});

test("a full edge fails connect with LIMIT_EXCEEDED, and a lazy client waits for room with one report", async () => {
  let full = true;
  const edge = await scriptedEdge({ greet: (socket) => full && socket.close(CloseCode.full, "Full") });
  await expect(edge.connect()).rejects.toMatchObject({ code: "LIMIT_EXCEEDED" });

  const client = await edge.connect({ lazy: true });
  const statuses = recordStatus(client);
  await expect.poll(() => edge.paths.length).toBeGreaterThan(4);
  full = false;
  await client.listen("orders");
  expect(statuses).toEqual(["connected"]);
  expect(edge.errors).toMatchObject([{ code: "LIMIT_EXCEEDED" }]);
});

test("the first retry waits between half a second and a second, differently for each client", async () => {
  const edge = await scriptedEdge();
  const clients = await Promise.all(
    Array.from({ length: 20 }, () => edge.connect({ minBackoffMs: undefined })),
  );
  const timers = vi.spyOn(globalThis, "setTimeout");
  onTestFinished(() => timers.mockRestore());
  edge.drop();
  await Promise.all(clients.map((client) => new Promise((resolve) => client.on("status", resolve))));
  const pauses = timers.mock.calls.map(([, ms]) => ms).filter((ms) => ms >= 500 && ms <= 1000);
  expect(new Set(pauses).size).toBe(20);
});

test("a link that goes silent is replaced, and what was sent meanwhile arrives", async () => {
  const edge = await scriptedEdge();
  const proxy = await startProxy(edge.url);
  onTestFinished(() => proxy.close());
  const client = await edge.connect({ heartbeatMs: 20, heartbeatTimeoutMs: 300 }, proxy.url);
  const seen = await record(client, "orders");
  proxy.freeze();
  edge.publish("orders", 1);
  await expect.poll(() => seen).toEqual([1]);
});

test("a socket that drops again during a replay gives no duplicate, and the cursor never moves back", async () => {
  let reads = 0;
  const message = (n) => ({ type: "message", channel: "orders", payload: `${n}`, cursor: `hub.${n}` });
  const edge = await scriptedEdge({
    answer({ type, id }, socket) {
      if (type !== "read") return;
      if (++reads === 1)
        socket.reply({ type: "page", id, events: [message(1)], cursor: "hub.1", more: true });
      if (reads === 2) socket.terminate();
      return reads <= 2;
    },
  });
  const seen = await record(await edge.connect(), "orders");
  edge.drop();
  for (const n of [1, 2, 3]) edge.publish("orders", n);
  await expect.poll(() => seen).toEqual([1, 2, 3]);
  expect(edge.sent("read").map(({ after }) => after)).toEqual(["hub.0", "hub.1", "hub.1"]);
});

test("frames and fields of a later edge are ignored", async () => {
  const edge = await scriptedEdge();
  const seen = await record(await edge.connect(), "orders");
  edge.send({ type: "novelty", cursor: "hub.99" });
  edge.publish("orders", 1);
  await expect.poll(() => seen).toEqual([1]);
  expect(seen.subscription.cursor).toBe("hub.1");
  expect(edge.paths).toHaveLength(1);
});

test("closing rejects a waiting listen and ends the socket normally", async () => {
  const edge = await scriptedEdge({ answer: ({ type }) => type === "subscribe" });
  const client = await edge.connect();
  const waiting = client.listen("orders").catch((error) => error);
  await expect.poll(() => edge.sent("subscribe")).toHaveLength(1);
  const closed = once([...edge.sockets][0], "close");
  await client.close();
  expect(await waiting).toMatchObject({ code: "CLOSED" });
  expect((await closed)[0]).toBe(1000);
});

test("a durable edge makes catch-up the default, unless the user chose", async () => {
  const edge = await scriptedEdge({ durable: true });
  const clients = [await edge.connect(), await edge.connect({ slowReader: "close" })];
  for (const client of clients) await client.listen("orders");
  expect(clients.map((client) => client.slowReader)).toEqual(["catch-up", "close"]);
});
