// Shares a server's upgrade requests with its other users, such as Vite and Socket.IO.
import type { IncomingMessage } from "node:http";
import type { Server } from "node:net";
import type { Duplex } from "node:stream";
import { HeraldError } from "../core/errors.ts";
import { urlOf } from "./middleware.ts";

export type TakeUpgrade = (request: IncomingMessage, stream: Duplex, head: Buffer, url: URL) => void;

/** The path that each of our listeners takes. */
const paths = new WeakMap<object, string>();

/** Gives the upgrades of `path` to `take`. Returns a function that removes the listener. */
export function takeUpgrades(server: Server, path: string, take: TakeUpgrade): () => void {
  const listener = (request: IncomingMessage, stream: Duplex, head: Buffer): void => {
    const url = urlOf(request.url);
    if (url?.pathname === path) {
      take(request, stream, head, url);
      return;
    }
    // Node leaves an upgrade to its listeners. One that none of them will take would stay open for ever.
    const listeners = server.listeners("upgrade");
    const isUnwanted = listeners.every((each) => paths.has(each) && paths.get(each) !== url?.pathname);
    if (!isUnwanted || listeners[0] !== listener) return;
    stream.on("error", () => {});
    stream.end("HTTP/1.1 404 Not Found\r\nConnection: close\r\nContent-Length: 0\r\n\r\n", () =>
      stream.destroy(),
    );
  };
  if (server.listeners("upgrade").some((each) => paths.get(each) === path)) {
    throw new HeraldError(
      "INVALID_OPTION",
      `A gateway is attached at ${path} of this server already. Close it first, or give this one a basePath.`,
    );
  }
  paths.set(listener, path);
  server.on("upgrade", listener);
  return () => server.off("upgrade", listener);
}
