// Takes the WebSockets of one path from a server, before its listeners see them, and leaves all else as it was.
//
// A listener for `upgrade` could not do that. Every other listener would get the same socket, and ws and Next.js then
// answer or end it. And once a server has such a listener, Node no longer gives its routes any request that has an
// Upgrade header, such as the `h2c` that some HTTP clients always send. So the server's `emit` is wrapped instead.
import type { IncomingMessage, ServerResponse } from "node:http";
import type { Server } from "node:net";
import type { Duplex } from "node:stream";
import { HeraldError } from "../core/errors.ts";
import { urlOf } from "./middleware.ts";

export type TakeUpgrade = (request: IncomingMessage, stream: Duplex, head: Buffer) => void;

type Emit = (event: string | symbol, ...values: unknown[]) => boolean;

/** Who takes each path of a server. A wrapper stays for good, because others may have wrapped it in turn. */
const takers = new WeakMap<Server, Map<string, TakeUpgrade>>();

const asksForWebSocket = ({ method, headers }: IncomingMessage): boolean =>
  headers.upgrade?.toLowerCase() === "websocket" &&
  method === "GET" &&
  /(^|,)\s*upgrade\s*(,|$)/i.test(headers.connection ?? "");

function ignore(): void {}

/** An upgrade that no other listener will take would stay open for ever. */
function refuseIfUnheard(this: Server, _request: IncomingMessage, stream: Duplex): void {
  if (this.listenerCount("upgrade") > 1) return;
  stream.on("error", ignore);
  stream.end("HTTP/1.1 404 Not Found\r\nConnection: close\r\nContent-Length: 0\r\n\r\n", () =>
    stream.destroy(),
  );
}

function wrapEmit(server: Server): Map<string, TakeUpgrade> {
  const paths = new Map<string, TakeUpgrade>();
  const emit = server.emit as Emit;
  const takerOf = (request: IncomingMessage): TakeUpgrade | undefined =>
    asksForWebSocket(request) ? paths.get(urlOf(request.url)?.pathname ?? "") : undefined;

  server.emit = function (this: Server, event: string | symbol, ...values: unknown[]): boolean {
    const request = values[0] as IncomingMessage;
    const take = (event === "upgrade" || event === "request") && takerOf(request);
    if (take && event === "upgrade") {
      server.off("upgrade", ignore);
      take(request, values[1] as Duplex, values[2] as Buffer);
      return true;
    }
    const response = values[1] as ServerResponse;
    if (!take || !response.socket) return emit.call(this, event, ...values);
    // The server has no listener for upgrades, so Node took this for a plain request. Its parser reads `upgrade` again
    // when this call returns, and then gives the socket up, provided that it finds a listener.
    response.detachSocket(response.socket);
    Object.assign(request, { upgrade: true });
    server.on("upgrade", ignore);
    // The request may yet turn out to be malformed, and then no upgrade follows.
    setImmediate(() => server.off("upgrade", ignore));
    return true;
  };
  // Bun decides only once whether a request is an upgrade, so there the server needs a listener all the time.
  if (process.versions.bun) server.on("upgrade", refuseIfUnheard);
  takers.set(server, paths);
  return paths;
}

/** Gives the WebSockets of `path` to `take`. Returns a function that gives the path back. */
export function takeUpgrades(server: Server, path: string, take: TakeUpgrade): () => void {
  const paths = takers.get(server) ?? wrapEmit(server);
  if (paths.has(path)) {
    throw new HeraldError(
      "INVALID_OPTION",
      `A gateway is attached at ${path} of this server already. Close it first, or give this one a basePath.`,
    );
  }
  paths.set(path, take);
  return () => void paths.delete(path);
}
