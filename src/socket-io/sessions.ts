// Keeps the session of a client that has gone in the log, on a channel of its own, until one server claims it.
import { createHash, randomUUID } from "node:crypto";
import { abortable } from "../core/async/time.ts";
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

interface Claim {
  readonly channel: string;
  readonly signal: AbortSignal;
  resolve(session: SavedSession | undefined): void;
  reject(error: unknown): void;
}

const CLAIM = "claim ";
/** Few enough that the log's reader still filters by channel in Postgres. */
const MAX_CLAIMS_AT_ONCE = 200;

/** Stands for a session in the log. `pid` itself would let any reader of the log take the session over. */
export const sessionKey = (namespace: string, pid: string): string =>
  createHash("sha256")
    .update(JSON.stringify([namespace, pid]))
    .digest("base64url");

export class Sessions {
  readonly #link: Link;
  readonly #waiting: Claim[] = [];
  #isClaiming = false;

  constructor(link: Link) {
    this.#link = link;
  }

  save(key: string, session: SavedSession): void {
    const text = encode(session);
    if (text.length > MAX_LOG_PAYLOAD_BYTES) {
      throw new HeraldError(
        "PAYLOAD_TOO_LARGE",
        `The session of socket ${session.sid} has ${text.length} bytes, and the limit is ${MAX_LOG_PAYLOAD_BYTES}, ` +
          "so it cannot be recovered. Keep less in socket.data.",
      );
    }
    this.#link.write(text, this.#channelOf(key));
  }

  /** Writes a claim, and takes the session that stands just before it, so the log's order lets only one claim win. */
  claim(key: string, signal: AbortSignal): Promise<SavedSession | undefined> {
    return new Promise((resolve, reject) => {
      this.#waiting.push({ channel: this.#channelOf(key), signal, resolve, reject });
      if (!this.#isClaiming) void this.#claimWaiting();
    });
  }

  #channelOf(key: string): string {
    return `${this.#link.channel}.session.${key}`;
  }

  /** The claims of a crowd share their subscriptions and queries. */
  async #claimWaiting(): Promise<void> {
    this.#isClaiming = true;
    while (this.#waiting.length) {
      const claims = this.#waiting.splice(0, MAX_CLAIMS_AT_ONCE).filter(({ signal }) => !signal.aborted);
      try {
        if (claims.length) await this.#claimAll(claims);
      } catch (error) {
        for (const { reject } of claims) reject(error);
      }
    }
    this.#isClaiming = false;
  }

  async #claimAll(claims: Claim[]): Promise<void> {
    const link = this.#link;
    // The newest claim is the last to give up.
    const { signal } = claims.at(-1) as Claim;
    const channels = claims.map(({ channel }) => channel);
    const events = await link.listen(
      channels,
      await abortable(link.cursorBeforeLast(channels), signal),
      signal,
    );
    const open = new Map(claims.map((claim) => [CLAIM + randomUUID(), claim]));
    for (const [payload, { channel }] of open) link.write(payload, channel);
    const saved = new Map<string, string>();
    for await (const event of events) {
      if (event.type === "gap") saved.clear();
      else if (!event.payload.startsWith(CLAIM)) saved.set(event.channel, event.payload);
      else {
        open.get(event.payload)?.resolve(decodeAll<SavedSession>(saved.get(event.channel) ?? "")[0]);
        open.delete(event.payload);
        saved.delete(event.channel);
        if (!open.size) return;
      }
    }
    for (const { resolve } of open.values()) resolve(undefined);
  }
}
