// The gateway beside other users of one server, and its readers leaving at awkward moments.
import { once } from "node:events";
import { createServer, request } from "node:http";
import { connect as connectHttp2, createServer as createHttp2Server } from "node:http2";
import { text } from "node:stream/consumers";
import { expect, onTestFinished, test, vi } from "vitest";
import { WebSocket, WebSocketServer } from "ws";
import { memoryDriver } from "../../src/index.ts";
import { createGateway } from "../../src/server.ts";

async function startGateway(options = {}) {
  const gateway = await createGateway(memoryDriver(), { publicChannels: ["news"], ...options });
  onTestFinished(() => gateway.close());
  return gateway;
}

async function listen(server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => {
    server.close();
    server.closeAllConnections?.();
  });
  return `http://127.0.0.1:${server.address().port}`;
}

async function greeted(url) {
  const socket = new WebSocket(url);
  onTestFinished(() => socket.terminate());
  return { socket, greeting: `${await once(socket, "message").then(([data]) => data)}` };
}

test("a request that offers h2c reaches the application with its body, before and after a WebSocket", async () => {
  const server = createServer(async (asked, response) => response.end(`app got ${await text(asked)}`));
  (await startGateway()).attach(server);
  const url = await listen(server);
  const post = async (path) => {
    const headers = { Connection: "Upgrade, HTTP2-Settings", Upgrade: "h2c", "HTTP2-Settings": "" };
    const [response] = await once(request(url + path, { method: "POST", headers }).end("tea"), "response");
    return text(response);
  };
  expect(await post("/orders")).toBe("app got tea");
  expect((await greeted(`${url}/ws?channel=news`)).greeting).toContain("subscribed");
  expect([await post("/orders"), await post("/ws")]).toEqual(["app got tea", "app got tea"]);
  expect(server.listenerCount("upgrade")).toBe(0);
});

test.for([
  ["before", "/graphql"],
  ["after", "/graphql"],
  ["before", undefined],
  ["after", undefined],
])("attached %s a WebSocketServer with the path %s, each gets its own clients", async ([order, path]) => {
  const gateway = await startGateway();
  const server = createServer();
  if (order === "before") gateway.attach(server);
  const other = new WebSocketServer({ server, path }).on("connection", (socket) => socket.send("other"));
  if (order === "after") gateway.attach(server);
  const url = await listen(server);
  expect((await greeted(`${url}/ws?channel=news`)).greeting).toContain("subscribed");
  expect((await greeted(`${url}/graphql`)).greeting).toBe("other");
  expect([gateway.stats().sockets, other.clients.size]).toEqual([1, 1]);
});

test("handleUpgrade takes a socket on any path, and pings it while it is quiet", async () => {
  const gateway = await startGateway({ idleTimeoutMs: 150 });
  const url = await listen(createServer().on("upgrade", gateway.handleUpgrade));
  const { socket, greeting } = await greeted(`${url}/my/own/path?channel=news`);
  expect(greeting).toContain("subscribed");
  const pinging = setInterval(() => socket.ping(), 20);
  onTestFinished(() => clearInterval(pinging));
  socket.ping();
  await once(socket, "ping");
});

test.for(["before the gateway is called", "during its token check"])(
  "a reader of events on HTTP/2 that leaves %s is freed",
  async (when) => {
    const [arrived, left] = [Promise.withResolvers(), Promise.withResolvers()];
    const gateway = await startGateway({
      authorize: () => left.promise.then(() => ({ channels: ["mine"], expiresAt: Infinity })),
    });
    const server = createHttp2Server(async (asked, response) => {
      response.on("close", left.resolve);
      arrived.resolve();
      if (when.startsWith("before")) await left.promise;
      gateway.middleware(asked, response);
    });
    const client = connectHttp2(await listen(server));
    const stream = client.request({ ":path": "/events?channel=mine&token=t" }).on("error", () => {});
    await arrived.promise;
    stream.close();
    client.destroy();
    await expect.poll(() => gateway.stats()).toMatchObject({ connections: 1, sockets: 0 });
  },
);

test("a response that nobody reads is freed when its request aborts, and otherwise when it falls idle", async () => {
  const gateway = await startGateway({ authorize: () => new Promise(() => {}) });
  const leaving = new AbortController();
  const asked = new Request("http://app.test/events?channel=mine&token=t", { signal: leaving.signal });
  const answering = gateway.fetch(asked);
  await expect.poll(() => gateway.stats().sockets).toBe(1);
  leaving.abort();
  await answering;
  expect(gateway.stats().sockets).toBe(0);

  const impatient = await startGateway({ idleTimeoutMs: 100 });
  await impatient.fetch(new Request("http://app.test/events?channel=news"));
  await expect.poll(() => impatient.stats()).toMatchObject({ connections: 1, sockets: 0 });
});

test("a refused client is told no more than that, and the operator gets the advice once", async () => {
  const warn = vi.spyOn(console, "warn").mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  const gateway = await startGateway();
  for (const channel of ["tenant.2", "tenant.3"]) {
    const response = await gateway.fetch(new Request(`http://app.test/events?channel=${channel}`));
    expect(await response.json()).toMatchObject({ error: "You may not listen to this channel." });
  }
  expect(warn.mock.calls).toEqual([[expect.stringMatching(/"tenant\.2".*HERALD_PUBLIC_CHANNELS/)]]);
});
