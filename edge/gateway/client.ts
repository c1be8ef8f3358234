// One client's socket, and the state that rides in its attachment through a hibernation.
import { byteLength, type Topic } from "../../src/core/topics.ts";
import type { ServerFrame } from "../../src/protocol/client-frames.ts";
import { sendText } from "../sockets.ts";
import type { TokenBucket } from "../token-bucket.ts";

/** A `subscribe` that Postgres has not yet answered. */
export interface Waiting {
  readonly id?: number | undefined;
  topics: Topic[];
}

export interface ClientState {
  topics: Topic[];
  waiting: Waiting[];
  grants: Topic[];
  /** When `grants` run out. Absent if they never do. */
  expiresAt?: number | undefined;
  /** Whether its last token was refused. */
  rejected?: boolean | undefined;
  /** Whether it would rather have a gap than be closed when it is slow. */
  neglect: boolean;
  /** Whether it reads packed frames. */
  packed?: boolean | undefined;
  /** When it last sent a frame. Absent for a socket that subscribed by its URL and has only listened. */
  heardAt?: number | undefined;
}

/** An attachment holds 16 KiB. The rest is room for the flags to change. */
export const MAX_STATE_BYTES = 15_500;

const encoder = new TextEncoder();
const decoder = new TextDecoder();

export class Client {
  readonly socket: WebSocket;
  readonly state: ClientState;

  /** When delivery must stop: the expiry of its token, if it holds a topic by that token. */
  deadline = Number.POSITIVE_INFINITY;
  /** Its socket's `bufferedAmount` when that was last looked at. */
  buffered = 0;
  /** Whether the last thing that it was sent is a gap, which then stands for further drops too. */
  neglected = false;
  closed = false;
  bucket: TokenBucket | undefined;
  /** While a token is being checked, later frames wait their turn here. */
  turn: Promise<void> | undefined;
  /** Its questions about the past, which are answered one at a time. */
  reads: Promise<void> | undefined;
  /** Withdraws the question that is on its way when the socket closes. Made at the first read. */
  leaving: AbortController | undefined;
  /** The frames in `turn` and `reads`, and their length in all. */
  queuedFrames = 0;
  queuedChars = 0;

  constructor(socket: WebSocket, state: ClientState) {
    this.socket = socket;
    this.state = state;
  }

  static restore(socket: WebSocket): Client {
    return new Client(
      socket,
      JSON.parse(decoder.decode(socket.deserializeAttachment() as Uint8Array)) as ClientState,
    );
  }

  /** What it is subscribed to, and what it waits for. A topic can be here twice. */
  get held(): Topic[] {
    return [...this.state.topics, ...this.state.waiting.flatMap(({ topics }) => topics)];
  }

  /** The size that its state would have after `change`. */
  sizeWith(change: Partial<ClientState>): number {
    return byteLength(JSON.stringify({ ...this.state, ...change }));
  }

  /** As JSON in UTF-8, whose size is known exactly. */
  save(): void {
    if (!this.closed) this.socket.serializeAttachment(encoder.encode(JSON.stringify(this.state)));
  }

  send(frame: ServerFrame | string): void {
    this.neglected = false;
    sendText(this.socket, typeof frame === "string" ? frame : JSON.stringify(frame));
  }
}
