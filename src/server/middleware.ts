// Serves a route that is written for `Request` and `Response` on Node's own request and response.
import type { IncomingMessage, ServerResponse } from "node:http";
import { finished } from "node:stream";

/** Only the path and the query are read from a request's URL, so its origin can be any. */
const ORIGIN = "http://localhost";

/** The headers that the routes read. Others, such as those of HTTP/2, may not be valid in a `Request`. */
const HEADERS = ["origin", "authorization", "last-event-id"];

/** The URL of a request's target, or nothing if the target is not a path. */
export const urlOf = (target: string | undefined): URL | undefined =>
  target?.startsWith("/") ? new URL(ORIGIN + target) : undefined;

export function toRequest(request: IncomingMessage, url: URL): Request {
  const headers = new Headers();
  for (const name of HEADERS) {
    const value = request.headers[name];
    if (value) headers.set(name, String(value));
  }
  // `Request` throws for TRACE, so every method that no route takes goes in as POST, and is refused as that.
  const method = ["GET", "HEAD", "OPTIONS"].find((known) => known === request.method) ?? "POST";
  return new Request(url, { method, headers });
}

/** Resolves when the body has been sent or the client has gone. A client that takes nothing for `stallMs` is cut off. */
export async function send(answer: Response, response: ServerResponse, stallMs: number): Promise<void> {
  response.statusCode = answer.status;
  for (const [name, value] of answer.headers) response.setHeader(name, value);
  if (!answer.body || !answer.headers.get("Content-Type")?.startsWith("text/event-stream")) {
    response.end(await answer.text());
    return;
  }
  // A connection that was kept would bring the reader back to this process, which may be the one that is stopping.
  response.shouldKeepAlive = false;
  response.setTimeout(stallMs, () => response.destroy());
  const reader = answer.body.getReader();
  finished(response, () => void reader.cancel());
  for (let next = await reader.read(); !next.done; next = await reader.read()) {
    if (!response.write(next.value)) await drainedOrClosed(response);
  }
  response.end();
}

function drainedOrClosed(response: ServerResponse): Promise<void> {
  return new Promise((resolve) => {
    const done = (): void => {
      response.off("drain", done).off("close", done);
      resolve();
    };
    if (response.destroyed) resolve();
    else response.on("drain", done).on("close", done);
  });
}
