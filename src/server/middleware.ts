// Serves a route that is written for `Request` and `Response` on Node's own request and response.
import { once } from "node:events";
import type { IncomingMessage, ServerResponse } from "node:http";
import type { Http2ServerResponse } from "node:http2";

/** Only the path and the query are read from a request's URL, so its origin can be any. */
const ORIGIN = "http://localhost";

/** The headers that the routes read. Others, such as those of HTTP/2, may not be valid in a `Request`. */
const HEADERS = ["origin", "authorization", "last-event-id"];

/** The URL of a request's target, or nothing if the target is not a path. */
export const urlOf = (target: string | undefined): URL | undefined =>
  target?.startsWith("/") ? new URL(ORIGIN + target) : undefined;

/** Aborts when the response has closed, which it may have done while an earlier middleware ran. */
export function whenGone(request: IncomingMessage, response: ServerResponse): AbortSignal {
  const { stream } = response as unknown as Partial<Http2ServerResponse>;
  if ((stream ?? request.socket).destroyed) return AbortSignal.abort();
  const gone = new AbortController();
  response.once("close", () => gone.abort());
  return gone.signal;
}

export function toRequest(request: IncomingMessage, url: URL, signal: AbortSignal): Request {
  const headers = new Headers();
  for (const name of HEADERS) {
    const value = request.headers[name];
    if (value) headers.set(name, String(value));
  }
  // `Request` throws for TRACE, so every method that no route takes goes in as POST, and is refused as that.
  const method = ["GET", "HEAD", "OPTIONS"].find((known) => known === request.method) ?? "POST";
  return new Request(url, { method, headers, signal });
}

/** Resolves when the body has been sent or the client has gone. A client that takes nothing for `stallMs` is cut off. */
export async function send(
  answer: Response,
  response: ServerResponse,
  gone: AbortSignal,
  stallMs: number,
): Promise<void> {
  if (gone.aborted) return answer.body?.cancel();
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
  gone.addEventListener("abort", () => void reader.cancel());
  for (let next = await reader.read(); !next.done; next = await reader.read()) {
    if (!response.write(next.value)) await once(response, "drain", { signal: gone }).catch(() => {});
  }
  response.end();
}
