// A stand-in for the edge that records what clients send, and does what a test tells it to.
import { once } from "node:events";
import { onTestFinished } from "vitest";
import { WebSocket, WebSocketServer } from "ws";
import { connect } from "../../src/client.ts";

/** `script.answer(frame, socket)` may return true to keep the usual reply from being sent. */
export async function scriptedEdge(script = {}) {
  const server = new WebSocketServer({ host: "127.0.0.1", port: 0, ...script.server });
  await once(server, "listening");
  const frames = [];
  const paths = [];
  const log = [];
  const cursor = () => `hub.${log.length}`;
  const send = (frame) => {
    for (const socket of server.clients) socket.send(JSON.stringify(frame));
  };
  const replies = {
    auth: () => ({ type: "authorized", expiresInMs: script.expiresInMs }),
    subscribe: ({ topics }) => ({ type: "subscribed", topics, cursor: cursor(), durable: script.durable }),
    unsubscribe: ({ topics }) => ({ type: "unsubscribed", topics }),
    read: ({ topics, after }) => ({
      type: "page",
      events: log.slice(Number(after.split(".")[1])).filter(({ channel }) => topics.includes(channel)),
      cursor: cursor(),
      more: false,
    }),
  };
  server.on("connection", (socket, request) => {
    paths.push(request.url);
    socket.on("error", () => {});
    socket.reply = (frame) => socket.send(JSON.stringify(frame));
    script.greet?.(socket);
    socket.on("message", (data) => {
      const frame = `${data}` === "ping" ? { type: "ping" } : { ...JSON.parse(data), bytes: data.length };
      frames.push(frame);
      if (script.answer?.(frame, socket)) return;
      if (frame.type === "ping") socket.send("pong");
      else socket.reply({ ...replies[frame.type](frame), id: frame.id });
    });
  });
  const drop = () => {
    for (const socket of server.clients) socket.terminate();
  };
  onTestFinished(() => {
    drop();
    server.close();
  });

  const url = `ws://127.0.0.1:${server.address().port}/ws`;
  const errors = [];
  return {
    url,
    paths,
    errors,
    sockets: server.clients,
    send,
    drop,
    sent: (type) => frames.filter((frame) => frame.type === type),
    publish(channel, data) {
      log.push({ type: "message", channel, payload: JSON.stringify(data), cursor: `hub.${log.length + 1}` });
      send({ type: "events", events: log.slice(-1), cursor: cursor() });
    },
    async connect(options = {}, target = url) {
      const onError = (error) => errors.push(error);
      const client = await connect(target, { WebSocket, minBackoffMs: 5, onError, ...options });
      onTestFinished(() => client.close());
      return client;
    },
  };
}
