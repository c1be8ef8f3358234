// Subscribing, delivering and closing, on fake sockets.
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { CloseCode } from "../../../src/protocol/client-frames.ts";
import { settle, startGateway } from "../rig.ts";

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

const token = (channels, expiresAt = Date.now() + 60_000) => JSON.stringify({ channels, expiresAt });

test("a subscription is confirmed only by the upstream, and gets nothing from before that", async () => {
  const rig = startGateway();
  const socket = rig.open("channel=open.a");
  await settle();
  rig.publish("open.a", "early");
  expect(socket.frames).toEqual([]);
  await rig.confirm();
  rig.publish("open.a", "late");
  expect(socket.of("subscribed")).toMatchObject([{ topics: ["open.a"], cursor: "log.1" }]);
  expect(socket.seen).toEqual(["late"]);
});

test("subscriptions that come during a follow wait for it, and go upstream as one", async () => {
  const rig = startGateway();
  rig.open("channel=open.a");
  await settle();
  const later = [rig.open("channel=open.b"), rig.open("channel=open.c")];
  await rig.confirm();
  expect(rig.calls).toEqual([
    ["follow", "open.a"],
    ["follow", "open.b", "open.c"],
  ]);
  expect(later.flatMap((socket) => socket.frames)).toEqual([]);
});

test("a topic is dropped upstream only when its last session has left", async () => {
  const rig = startGateway();
  const [first, second] = await rig.subscribed("channel=open.a", 2);
  await first.say({ type: "unsubscribe", topics: ["open.a"] });
  expect(rig.calls.at(-1)).toEqual(["follow", "open.a"]);
  rig.gateway.sessions.close(second.session, 1000);
  await settle();
  expect(rig.calls.at(-1)).toEqual(["drop", "open.a"]);
});

test("a message that matches a name and a pattern arrives once, packed or not", async () => {
  const rig = startGateway();
  const sockets = ["", "&packed=1"].map((packed) => rig.open(`channel=open.a&pattern=open.*${packed}`));
  await rig.confirm();
  rig.publish("open.a", "1");
  expect(sockets.map((socket) => socket.seen)).toEqual([["1"], ["1"]]);
  expect(sockets.map((socket) => socket.texts.at(-1).includes("\0"))).toEqual([false, true]);
});

test("a gap names only the topics that the session holds", async () => {
  const rig = startGateway();
  const sockets = [rig.open("channel=open.a"), rig.open("channel=open.b")];
  await rig.confirm();
  rig.gateway.deliver([{ type: "gap", reason: "expired", topics: ["open.a", "secret"] }], "log.1");
  expect(sockets[0].of("events")[0].events).toEqual([{ type: "gap", reason: "expired", topics: ["open.a"] }]);
  expect(sockets[1].seen).toEqual([]);
});

test("a private topic needs a grant, and its socket is closed rather than served after the token's expiry", async () => {
  const rig = startGateway();
  const socket = rig.open();
  await socket.say({ type: "subscribe", topics: ["mine"] });
  expect(socket.of("refused")).toMatchObject([{ topic: "mine", code: "FORBIDDEN" }]);
  await socket.say({ type: "auth", token: token(["mine"]) });
  await socket.say({ type: "subscribe", topics: ["mine"] });
  await rig.confirm();
  rig.publish("mine", "1");
  vi.setSystemTime(Date.now() + 120_000);
  rig.publish("mine", "2");
  expect(socket.seen).toEqual(["1"]);
  expect(socket.closedWith).toBe(CloseCode.tokenExpired);
});

test("a page that was asked for before a right was lost is not sent", async () => {
  const rig = startGateway();
  const socket = rig.open();
  await socket.say({ type: "auth", token: token(["mine"]) });
  await socket.say({ type: "subscribe", topics: ["mine"] });
  await rig.confirm();
  await socket.say({ type: "read", topics: ["mine"], after: "old.0" });
  await socket.say({ type: "auth", token: null });
  const entries = [{ type: "message", channel: "mine", payload: "secret", cursor: "log.1" }];
  rig.questions[0].answer({ page: { entries, cursor: "log.1", more: false } });
  await settle();
  expect(socket.of("page")).toMatchObject([{ events: [{ type: "gap", topics: ["mine"] }] }]);
  expect(socket.texts.join()).not.toContain("secret");
});

test("a slow socket is closed or given one gap, as it chose, and its neighbour notices nothing", async () => {
  const rig = startGateway({ HERALD_MAX_BUFFERED_BYTES: 1024 });
  const [closing, neglected, quick] = ["&slow=close", "&slow=neglect", ""].map((policy) =>
    rig.open(`channel=open.a${policy}`),
  );
  await rig.confirm();
  closing.stalled = neglected.stalled = true;
  const big = "x".repeat(2000);
  for (const payload of [big, "2", "3"]) rig.publish("open.a", payload);
  neglected.bufferedBytes = 0;
  rig.publish("open.a", "4");
  expect([closing.seen, closing.closedWith]).toEqual([[big], CloseCode.slow]);
  expect(neglected.seen).toEqual([big, "overflow", "4"]);
  expect(quick.seen).toEqual([big, "2", "3", "4"]);
});

test("a client that stops pinging is closed, and one that only ever listened is not", async () => {
  const rig = startGateway({ HERALD_IDLE_TIMEOUT_MS: 1000 });
  const [listener, silent, pinging] = await rig.subscribed("channel=open.a", 3);
  silent.pingedAt = Date.now();
  vi.setSystemTime(Date.now() + 1001);
  pinging.pingedAt = Date.now();
  rig.gateway.closeDeadSessions();
  expect([listener, silent, pinging].map((socket) => socket.closedWith)).toEqual([
    undefined,
    CloseCode.idle,
    undefined,
  ]);
});
