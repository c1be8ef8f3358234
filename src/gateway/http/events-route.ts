// The `/events` route of every host: reads the request, starts a stream, and chooses the status and headers.
import type { ErrorCode } from "../../core/errors.ts";
import { CloseCode } from "../../protocol/client-frames.ts";
import { distinct } from "../../protocol/topic-list.ts";
import { refuseConnection, topicsInQuery } from "../sessions/admission.ts";
import type { GatewaySettings } from "../settings.ts";
import { type Ending, EventStream } from "./event-stream.ts";
import { bearerToken, json } from "./routing.ts";

/** Gives `stream` a link to a gateway through its `start`, or else ends it. It must not reject. */
export type LinkStream = (stream: EventStream) => void | Promise<void>;

/**
 * The refusals that asking again cannot change. EventSource gives up for good on any status but 200, so every other
 * ending is a stream with a `closed` event.
 */
const FINAL_STATUS: Partial<Record<ErrorCode, number>> = {
  INVALID_CHANNEL: 400,
  INVALID_OPTION: 400,
  UNSUPPORTED: 400,
  UNAUTHORIZED: 401,
  FORBIDDEN: 403,
};

/** `no-transform` stops compression middleware from holding events back, and the last header does so for nginx. */
const STREAM_HEADERS = {
  "Content-Type": "text/event-stream; charset=utf-8",
  "Cache-Control": "no-store, no-transform",
  "X-Accel-Buffering": "no",
};

const PREFLIGHT_HEADERS = {
  "Access-Control-Allow-Methods": "GET",
  "Access-Control-Allow-Headers": "Authorization, Last-Event-ID, Cache-Control",
  "Access-Control-Max-Age": "86400",
};

function refusal({ message, ...rest }: Ending, headers: Record<string, string>): Response {
  const status = FINAL_STATUS[rest.code];
  const challenge: Record<string, string> = status === 401 ? { "WWW-Authenticate": "Bearer" } : {};
  return json({ error: message, ...rest }, status, { ...headers, ...challenge });
}

export async function serveEvents(
  request: Request,
  settings: GatewaySettings,
  link: LinkStream,
): Promise<Response> {
  const query = new URL(request.url).searchParams;
  const origin = request.headers.get("Origin");
  const refused = refuseConnection(settings, origin, query);
  if (refused?.code === CloseCode.originRefused)
    return refusal({ code: "FORBIDDEN", message: refused.reason }, {});
  const cors = { "Access-Control-Allow-Origin": (settings.origins && origin) || "*", Vary: "Origin" };
  if (request.method === "OPTIONS") {
    return new Response(null, { status: 204, headers: { ...cors, ...PREFLIGHT_HEADERS } });
  }
  if (refused) return refusal({ code: "UNSUPPORTED", message: refused.reason }, cors);

  const topics = distinct(topicsInQuery(query));
  if (!topics.length || topics.length > settings.maxSocketChannels) {
    const message = `Name from 1 to ${settings.maxSocketChannels} channels, as in ?channel=orders&pattern=user.*`;
    return refusal({ code: "INVALID_OPTION", message }, cors);
  }
  const headers = { ...cors, ...STREAM_HEADERS };
  if (request.method === "HEAD") return new Response(null, { headers });

  const token = bearerToken(request) ?? (query.get("token")?.trim() || undefined);
  // EventSource asks for the same URL again, so its header is newer than the URL's cursor.
  const since = request.headers.get("Last-Event-ID")?.trim() || query.get("since")?.trim() || undefined;
  const stream = new EventStream({ topics, token, since }, settings);
  // Some servers never read or cancel the body of a response whose client has left.
  const leave = (): void => stream.end({ code: "CLOSED", message: "The request was aborted." });
  request.signal.addEventListener("abort", leave);
  if (request.signal.aborted) leave();
  await link(stream);
  const ending = await stream.verdict;
  return ending && FINAL_STATUS[ending.code]
    ? refusal(ending, cors)
    : new Response(stream.body.stream, { headers });
}
