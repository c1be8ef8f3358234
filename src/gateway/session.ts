// One connected client: its socket, its subscriptions and rights, and the requests that it has waiting.
import { byteLength, type Topic } from "../core/topics.ts";
import type { ServerFrame } from "../protocol/client-frames.ts";
import type { SessionSocket } from "./host.ts";
import type { TokenBucket } from "./token-bucket.ts";

/** A `subscribe` request that the upstream has not confirmed yet. */
export interface PendingSubscribe {
  readonly id?: number | undefined;
  topics: Topic[];
}

/** The part of a session that a host may store as JSON. Its field names are a stored format. */
export interface SessionState {
  topics: Topic[];
  waiting: PendingSubscribe[];
  grants: Topic[];
  /** When `grants` expire. Absent if they never do. */
  expiresAt?: number | undefined;
  /** Whether the last token was refused. */
  rejected?: boolean | undefined;
  /** Whether the client gets a gap, instead of being closed, when it reads too slowly. */
  neglect: boolean;
  /** Whether the client reads packed frames. */
  packed?: boolean | undefined;
  /** When the client last sent a frame. Absent if it subscribed by its URL and has only listened. */
  heardAt?: number | undefined;
}

/** Cloudflare stores 16 KiB with a socket, and the rest is left for flags. Every host has the same limit. */
export const MAX_STATE_BYTES = 15_500;

export class Session {
  readonly socket: SessionSocket;
  readonly state: SessionState;

  /** When delivery must stop: the expiry of the token, if the session holds a topic by that token. */
  deadline = Number.POSITIVE_INFINITY;
  /** The socket's `bufferedBytes` when they were last measured. */
  buffered = 0;
  /** Whether the last frame was an overflow gap, which then stands for further dropped messages too. */
  neglected = false;
  /** A frame of the stream that waits for room in the gateway's memory. Nothing may overtake it. */
  deferred: string | undefined;
  closed = false;
  /** Limits the rate of the client's frames. Made at the first frame. */
  bucket: TokenBucket | undefined;
  /** While a token is being checked, later frames wait for this promise. */
  turn: Promise<void> | undefined;
  /** The last of its requests to read the past, which are answered one at a time. */
  reads: Promise<void> | undefined;
  /** Withdraws its outstanding question when the socket closes. Made at the first read. */
  leaving: AbortController | undefined;
  /** How many frames wait in `turn` and `reads`, and their total length. */
  queuedFrames = 0;
  queuedChars = 0;

  constructor(socket: SessionSocket, state: SessionState) {
    this.socket = socket;
    this.state = state;
  }

  /** The topics that it is subscribed to or waiting for. A topic can appear twice. */
  get held(): Topic[] {
    return [...this.state.topics, ...this.pending];
  }

  /** The topics of its pending `subscribe` requests. */
  get pending(): Topic[] {
    return this.state.waiting.flatMap(({ topics }) => topics);
  }

  /** When the client last sent a frame or a ping. It is 0 for a client that only listens. */
  get heardAt(): number {
    return Math.max(this.state.heardAt ?? 0, this.socket.pingedAt);
  }

  /** The size that its state would have after `change`. */
  sizeWith(change: Partial<SessionState>): number {
    return byteLength(JSON.stringify({ ...this.state, ...change }));
  }

  save(): void {
    if (!this.closed) this.socket.save?.(this.state);
  }

  send(frame: ServerFrame | string): void {
    if (this.deferred) this.sendDeferred();
    this.neglected = false;
    this.socket.send(typeof frame === "string" ? frame : JSON.stringify(frame));
  }

  sendDeferred(): void {
    const frame = this.deferred;
    this.deferred = undefined;
    if (frame) this.send(frame);
  }
}
