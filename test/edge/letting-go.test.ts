import { describe, expect, test } from "vitest";
import { CloseCode } from "../../src/protocol/client-frames.ts";
import { range, startEdge } from "./rig.ts";

describe("letting go", () => {
  test("a Hub that slept under an idle link does not call its Gateway, which would keep both awake", async () => {
    const rig = startEdge({ HERALD_PARK_AFTER_MS: 60_000 });
    await rig.bridge();
    const client = await rig.listener();
    await rig.evict("hub");
    rig.calls.length = 0;
    await rig.stats();
    await client.subscribe("refunds");
    expect(rig.calls.filter(({ route }) => route === "wake")).toEqual([]);
    await rig.send("orders", 1);
    await expect.poll(client.seen).toEqual([1]);
  });

  test("a parked Gateway's channel outlasts the window, and is released when its client leaves both asleep", async () => {
    const rig = startEdge({ HERALD_WINDOW_MS: 100 });
    const bridge = await rig.bridge();
    const [leaving, staying] = [await rig.listener(), await rig.listener("channel=refunds")];
    await rig.parked();
    await rig.evict("weur/0");
    await rig.evict("hub");
    leaving.close();
    await expect.poll(() => bridge.relay.channels).toBe(1);
    await rig.send("refunds", 1);
    await expect.poll(staying.seen).toEqual([1]);
  });

  test("a parked Gateway that lost its sockets unawares gives up their channels at its next sweep", async () => {
    const rig = startEdge({ HERALD_WINDOW_MS: 100 });
    const bridge = await rig.bridge();
    await rig.listener();
    await rig.parked();
    await rig.evict("weur/0", { webSockets: "close" });
    await rig.evict("hub");
    await rig.alarm("weur/0");
    await expect.poll(() => bridge.relay.channels).toBe(0);
    expect((await rig.stats()).gateways).toEqual([]);
  });

  test("a socket with no SDK is written to while it waits for a bridge too, so that a dead one is found", async () => {
    const rig = startEdge();
    const client = await rig.socket("channel=orders");
    await expect.poll(() => client.of("status")).toHaveLength(1);
    await rig.alarm("weur/0");
    await expect.poll(() => client.of("events")[0]).toEqual({ type: "events", events: [] });
  });
});

describe("what a client can pile up", () => {
  test.each([
    ["number", 300, 4],
    ["size", 40, 30_000],
  ])("frames behind a token that is slow to check are limited in %s", async (_, count, chars) => {
    const { promise: checked, resolve } = Promise.withResolvers();
    const rig = startEdge({}, { authorize: () => checked });
    const client = await rig.socket();
    for (const id of range(1, count)) client.send({ type: "auth", id, token: "x".repeat(chars) });
    await expect.poll(() => client.socket.readyState).not.toBe(WebSocket.OPEN);
    resolve(undefined);
    expect((await client.closed).code).toBe(CloseCode.tooManyFrames);
  });

  test("refusals count towards the rate of frames, since each is a frame to send", async () => {
    const rig = startEdge({ HERALD_MAX_FRAMES_PER_SECOND: 2 });
    const client = await rig.socket();
    const { topics } = await client.subscribe(...range(1, 2000).map(String));
    expect([topics, client.of("refused").length]).toEqual([[], 2000]);
    client.send({ type: "subscribe", topics: ["1"] });
    await expect.poll(() => client.socket.readyState).not.toBe(WebSocket.OPEN);
    expect((await client.closed).code).toBe(CloseCode.tooManyFrames);
  });

  test("reads that wait for an absent bridge are forgotten when their sockets close", async () => {
    const rig = startEdge({ HERALD_PARK_AFTER_MS: 60_000 });
    const hello = { type: "hello", version: 1, term: 1, durable: true, allowed: [], silenceMs: 60_000 };
    const batch = { type: "batch", number: 1, broken: "reconnect", cursor: "log.900", up: true };
    const attach = async (session) => {
      const bridge = await rig.dialBridge();
      bridge.socket.addEventListener("message", ({ data }) => {
        const { type, id } = JSON.parse(data);
        if (type === "ask")
          bridge.send({ type: "answer", id, page: { entries: [], cursor: "log.900", more: false } });
      });
      bridge.send({ ...hello, session, sent: 0 });
      bridge.send({ ...batch, messages: [], listening: [], refused: [] });
      await expect.poll(() => bridge.of("ack")).toHaveLength(1);
      return bridge;
    };
    (await attach("first")).close();
    await expect.poll(async () => (await rig.stats()).hub.connected).toBe(false);

    const reading = async (n) => {
      const client = await rig.socket("channel=orders");
      client.send({ type: "read", topics: ["orders"], after: `log.${n}` });
      await client.request({ type: "unsubscribe", topics: [] });
      return client;
    };
    for (const n of range(1, 30)) (await reading(n)).close();
    // It shares its question with one that leaves.
    const [leaving, staying] = [await reading(31), await reading(31)];
    leaving.close();
    await expect.poll(async () => (await rig.stats()).sockets).toBe(1);

    const bridge = await attach("second");
    await expect.poll(() => staying.of("page")).toHaveLength(1);
    // Up to sixteen had already gone to the Hub.
    expect(bridge.of("ask").length).toBeLessThanOrEqual(17);
  });

  test("a socket that is full is not refused what it already holds", async () => {
    const rig = startEdge();
    await rig.bridge();
    const client = await rig.socket();
    const { topics } = await client.subscribe(...range(1, 70).map((n) => `news.${n}`.padEnd(250, "x")));
    const refusals = client.of("refused").length;
    expect(refusals).toBeGreaterThan(0);
    await client.subscribe(...topics);
    expect(client.of("refused")).toHaveLength(refusals);
    await rig.send(topics[0], 1);
    await expect.poll(client.seen).toEqual([1]);
  });
});
