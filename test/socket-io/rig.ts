// Socket.IO servers on the adapter, and clients that note what they get.
import { once } from "node:events";
import { createServer } from "node:http";
import { Server } from "socket.io";
import { io as openClient } from "socket.io-client";
import { expect, onTestFinished } from "vitest";
import { startProxy } from "../../dev/proxy.ts";
import { createAdapter } from "../../src/socket-io.ts";
import { QUICK } from "../support/durable.ts";

export const RECOVERY = { connectionStateRecovery: {} };

export async function server(target, serverOptions = {}, options = {}) {
  const errors = [];
  const http = createServer();
  const adapter = createAdapter(target, {
    timing: QUICK,
    onError: (error) => errors.push(error),
    ...options,
  });
  const io = new Server(http, { adapter, ...serverOptions });
  await once(http.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => io.close());
  return { io, errors, port: http.address().port };
}

export async function proxyTo(url) {
  const proxy = await startProxy(url);
  onTestFinished(() => proxy.close());
  return proxy;
}

/** Resolves once each of the servers knows of all the others. */
export const acquainted = (servers, namespace = "/") =>
  expect
    .poll(() => Promise.all(servers.map(({ io }) => io.of(namespace).adapter.serverCount())))
    .toEqual(servers.map(() => servers.length));

export const next = (emitter, event) => new Promise((resolve) => emitter.once(event, resolve));

/** A client that connects only when it is told to. It notes the first argument of each event `n`. */
export function idleClient(port, namespace = "/") {
  const options = { transports: ["websocket"], forceNew: true, reconnection: false, autoConnect: false };
  const socket = openClient(`http://127.0.0.1:${port}${namespace}`, options);
  onTestFinished(() => void socket.disconnect());
  const got = [];
  socket.on("n", (value) => got.push(value));
  return {
    socket,
    got,
    /** Connects to the server on `to`, and gives `recovered`. */
    async connect(to = port) {
      socket.io.uri = `http://127.0.0.1:${to}`;
      socket.io.opts.port = String(to);
      await next(socket.connect(), "connect");
      return !!socket.recovered;
    },
    /** Loses the connection, and the server notices. */
    drop: () => socket.io.engine.close(),
    /** Stops receiving, and the server does not notice. */
    deafen: () => void socket.io.engine.transport.ws.pause(),
    /** Gives a deaf connection up, and the server still does not notice. Gives what ends it for good. */
    abandon() {
      const { ws } = socket.io.engine.transport;
      onTestFinished(() => ws.terminate());
      socket.io.engine.transport.ws = undefined;
      socket.io.engine.close();
      return () => ws.terminate();
    },
    async gets(...expected) {
      await expect.poll(() => got.length).toBeGreaterThanOrEqual(expected.length);
      expect(got).toEqual(expected);
    },
  };
}

/** A connected client, with its socket on the server as `remote`. */
export async function client({ io, port }, namespace = "/") {
  const made = idleClient(port, namespace);
  await made.connect();
  return { ...made, remote: io.of(namespace).sockets.get(made.socket.id) };
}
