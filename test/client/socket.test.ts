// How a socket to a gateway ends.
import { once } from "node:events";
import { expect, onTestFinished, test, vi } from "vitest";
import { WebSocket, WebSocketServer } from "ws";
import { openGatewaySocket } from "../../src/client/socket.ts";

async function open() {
  const server = new WebSocketServer({ host: "127.0.0.1", port: 0 });
  onTestFinished(() => server.close());
  await once(server, "listening");
  const accepted = once(server, "connection");
  const raw = new WebSocket(`ws://127.0.0.1:${server.address().port}`);
  const ending = new AbortController();
  const limits = { frameBytes: 16_000, frameIntervalMs: 0 };
  const listener = { frame() {}, lost() {}, turnedAway() {} };
  const socket = await openGatewaySocket(raw, "the server", limits, listener, ending.signal);
  const [peer] = await accepted;
  onTestFinished(() => peer.terminate());
  return { raw, peer, socket, ending };
}

test("a socket that sends last frames is not cut before the gateway has answered its close", async () => {
  const { raw, peer, socket, ending } = await open();
  const terminate = vi.spyOn(raw, "terminate");
  socket.listeners.add(() => socket.send("leave"));
  ending.abort();
  expect(terminate).not.toHaveBeenCalled();
  const [[frame]] = await Promise.all([once(peer, "message"), once(raw, "close")]);
  expect(String(frame)).toBe("leave");
});

test("it is cut all the same if the gateway does not answer", async () => {
  const { raw, peer, socket, ending } = await open();
  const terminate = vi.spyOn(raw, "terminate");
  socket.listeners.add(() => socket.send("leave"));
  peer.pause();
  ending.abort();
  await once(raw, "close");
  expect(terminate).toHaveBeenCalledOnce();
});
