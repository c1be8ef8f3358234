// The wire protocol with no SDK, on both hosts: who is let in, each close code, and the routes beside `/ws`.
import { once } from "node:events";
import { describe, expect, onTestFinished, test } from "vitest";
import { WebSocket } from "ws";
import { CloseCode } from "../../src/protocol/client-frames.ts";
import { BRIDGE_SECRET, HOSTS, range, signToken, startSystem } from "../system/system.ts";

async function openSocket(system, query = "", headers = {}) {
  const socket = new WebSocket(`${system.worker.wsUrl}?${query}`, { headers });
  onTestFinished(() => socket.terminate());
  const frames = [];
  socket.on("message", (data) => frames.push(`${data}` === "pong" ? { type: "pong" } : JSON.parse(data)));
  const closed = once(socket, "close").then(([code]) => code);
  await once(socket, "open");
  return {
    socket,
    closed,
    send: (frame) => socket.send(JSON.stringify(frame)),
    payloads: () => frames.flatMap(({ events = [] }) => events.map(({ payload }) => payload)),
    async next(type) {
      await expect.poll(() => frames.some((frame) => frame.type === type)).toBe(true);
      return frames.find((frame) => frame.type === type);
    },
  };
}

describe.for(HOSTS)("on %s", (host) => {
  test("each fault closes its own socket with its own code, and a bystander notices none", async () => {
    const vars = { HERALD_ALLOWED_ORIGINS: "https://app.test", HERALD_MAX_FRAME_BYTES: "1000" };
    const system = await startSystem({ host, vars });
    const bystander = await openSocket(system, "channel=orders", { Origin: "https://app.test" });
    expect(await bystander.next("subscribed")).toMatchObject({ topics: ["orders"], durable: false });
    const expiring = await openSocket(system);
    expiring.send({ type: "auth", token: await signToken(["user.4"], 2) });
    expiring.send({ type: "subscribe", topics: ["user.4"] });
    const { expiresInMs } = await expiring.next("authorized");
    const expiry = Date.now() + expiresInMs;

    const closeAfter = async (...frames) => {
      const { socket, closed } = await openSocket(system);
      for (const frame of frames) socket.send(frame);
      return closed;
    };
    const unsubscribe = (bytes) => '{"type":"unsubscribe","topics":[]}'.padEnd(bytes);
    expect({
      origin: await (await openSocket(system, "", { Origin: "https://other.test" })).closed,
      version: await (await openSocket(system, "v=2")).closed,
      text: await closeAfter("{"),
      binary: await closeAfter(Buffer.from("ping")),
      publish: await closeAfter('{"type":"notify","channel":"orders","payload":"1"}'),
      large: await closeAfter(unsubscribe(1001)),
      huge: await closeAfter(unsubscribe(1_100_000)),
      flood: await closeAfter(...range(1, 2000).map(() => unsubscribe(0))),
    }).toEqual({
      origin: CloseCode.originRefused,
      version: CloseCode.unsupportedVersion,
      text: CloseCode.malformed,
      binary: CloseCode.malformed,
      publish: CloseCode.malformed,
      large: CloseCode.frameTooLarge,
      huge: CloseCode.frameTooLarge,
      flood: CloseCode.tooManyFrames,
    });

    await expect.poll(Date.now).toBeGreaterThan(expiry);
    await system.send("user.4", "late");
    expect([await expiring.closed, expiring.payloads()]).toEqual([CloseCode.tokenExpired, []]);

    bystander.socket.send(unsubscribe(1000));
    bystander.socket.send("ping");
    bystander.socket.ping();
    await Promise.all([
      once(bystander.socket, "pong"),
      bystander.next("unsubscribed"),
      bystander.next("pong"),
    ]);
    await system.send("orders", "1");
    await expect.poll(bystander.payloads).toEqual(["1"]);
  });

  test("with no public channels and no key, nobody may listen, and only the secret reads the figures", async () => {
    const system = await startSystem({ host, vars: { HERALD_PUBLIC_CHANNELS: "", HERALD_JWT_SECRET: "" } });
    const client = await openSocket(system, "channel=orders");
    expect(await client.next("refused")).toMatchObject({ topic: "orders", code: "FORBIDDEN" });
    client.send({ type: "auth", token: await signToken(["orders"]) });
    expect(await client.next("error")).toMatchObject({ code: "UNAUTHORIZED" });

    const get = (path, init = {}) => fetch(system.worker.url + path, init);
    const bearer = (secret) => ({ headers: { authorization: `Bearer ${secret}` } });
    const answers = await Promise.all([
      get("/ws"),
      get("/elsewhere"),
      get("/health", { method: "POST" }),
      get("/stats"),
      get("/metrics", bearer("another")),
    ]);
    expect(answers.map(({ status }) => status)).toEqual([426, 404, 405, 401, 401]);
    expect(await (await get("/health")).json()).toMatchObject({ ok: true, service: "pgherald", protocol: 1 });
    const metrics = await (await get("/metrics", bearer(BRIDGE_SECRET))).text();
    expect(metrics).toMatch(/^pgherald_gateway_sockets({.*})? 1$/m);
    expect(metrics).toMatch(/^pgherald_gateway_refusals_total({.*})? 1$/m);
    expect(metrics).not.toContain("orders");
  });
});
