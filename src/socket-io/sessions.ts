// Keeps the session of a client that has gone in the log, on a channel of its own, until one server claims it.
import { createHash, randomUUID } from "node:crypto";
import { HeraldError } from "../core/errors.ts";
import { MAX_LOG_PAYLOAD_BYTES } from "../log/publish.ts";
import type { Link } from "./link.ts";
import { decodeAll, encode } from "./messages.ts";
import type { Place, Repeats } from "./stream.ts";

/** What a socket has been sent. Its rooms have not changed during the last `count` packets. */
export interface Deliveries {
  count: number;
  /** The offsets of the first and the last of those packets. With none, `last` is `before`. */
  first: string | undefined;
  last: string | undefined;
  /** The offset that the client had before them. */
  before: string | undefined;
}

export interface SavedSession {
  readonly sid: string;
  readonly rooms: string[];
  readonly data: unknown;
  readonly expiresAt: number;
  readonly deliveries: Deliveries;
  /** Where its server stood in the stream, and what it knew there. */
  readonly place: Place;
  readonly repeats: Repeats;
}

const CLAIM = "claim ";

/** Stands for a session in the log. `pid` itself would let any reader of the log take the session over. */
export const sessionKey = (namespace: string, pid: string): string =>
  createHash("sha256")
    .update(JSON.stringify([namespace, pid]))
    .digest("base64url");

const channelOf = (link: Link, key: string): string => `${link.channel}.session.${key}`;

export function saveSession(link: Link, key: string, session: SavedSession): void {
  const text = encode(session);
  if (text.length > MAX_LOG_PAYLOAD_BYTES) {
    throw new HeraldError(
      "PAYLOAD_TOO_LARGE",
      `The session of socket ${session.sid} has ${text.length} bytes, and the limit is ${MAX_LOG_PAYLOAD_BYTES}, ` +
        "so it cannot be recovered. Keep less in socket.data.",
    );
  }
  link.write(text, channelOf(link, key));
}

/**
 * Writes a claim, and takes the session that stands just before it, so the log's order lets only one claim win.
 * If there is none, the client may be back before its old server has noticed that it left. `askHolder` has that
 * server save the session, and a second claim follows.
 */
export async function claimSession(
  link: Link,
  key: string,
  askHolder: () => Promise<void>,
  signal: AbortSignal,
): Promise<SavedSession | undefined> {
  const channel = channelOf(link, key);
  const events = await link.listen(channel, await link.cursorBeforeLast(channel), signal);
  const mine = `${CLAIM}${randomUUID()} `;
  let attempt = 1;
  let saved: string | undefined;
  link.write(mine + attempt, channel);
  for await (const event of events) {
    if (event.type === "gap") return undefined;
    const { payload } = event;
    if (!payload.startsWith(mine)) saved = payload.startsWith(CLAIM) ? undefined : payload;
    if (payload !== mine + attempt) continue;
    if (saved) return decodeAll<SavedSession>(saved)[0];
    if (++attempt > 2) return undefined;
    await askHolder();
    link.write(mine + attempt, channel);
  }
  return undefined;
}
