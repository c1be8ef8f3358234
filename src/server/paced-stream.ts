// Passes a feed's entries on in batches, and bounds how many wait while Postgres is quicker than the sockets.

import { Wakeup } from "../core/async/wakeup.ts";
import { formatCursor } from "../core/cursor.ts";
import type { Entry, Page } from "../core/driver.ts";
import { Replay } from "../core/feed/replay.ts";
import { weigh } from "../protocol/bridge-frames.ts";

interface PacedStreamContext {
  /** Whether entries carry the log's cursors. If they do not, they are numbered here. */
  readonly durable: boolean;
  readonly maxQueueBytes: number;
  readonly signal: AbortSignal;
  /** Takes a batch, after which the stream stands at `cursor`, and calls `sent` once it has left the queue. */
  deliver(entries: Entry[], cursor: string | undefined, sent: () => void): void;
  /** Reads the log on every topic that is followed. */
  read(after: string): Promise<Page>;
  /** `isReading` is false for the moment. */
  betweenReads(): void;
}

/** How many live entries may come during one read of the log, before they are left for the next. */
const MAX_HELD_ENTRIES = 1_000;

export class PacedStream {
  /** How far the stream has come, including the batch that is still gathering. */
  cursor: string | undefined;
  messages = 0;
  /** Whether a page is being read for the topics that were followed when it was asked for. */
  isReading = false;
  readonly #context: PacedStreamContext;
  /** Names this process's numbering of NOTIFY, so that a cursor from any other is noticed. */
  readonly #log = `n${crypto.randomUUID().slice(-10)}`;
  readonly #drained = new Wakeup();
  #seq = 0;
  #batch: Entry[] | undefined;
  #batchBytes = 0;
  #queuedBytes = 0;
  /** With NOTIFY: entries are being dropped until the queue has room. */
  #dropping = false;
  /** In durable mode: entries are being read from the log, as fast as the queue empties. */
  #replay: Replay | undefined;
  #liveCursor: string | undefined;

  constructor(context: PacedStreamContext) {
    this.#context = context;
    if (!context.durable) this.cursor = formatCursor(this.#log, 0);
  }

  receive(entry: Entry): void {
    this.#endReplayIfOver();
    this.#liveCursor = entry.cursor ?? this.#liveCursor;
    if (this.#replay) for (const fresh of this.#replay.sift(entry)) this.#add(fresh);
    else if (!this.#dropping) this.#add(entry);
    if (this.#queuedBytes <= this.#context.maxQueueBytes || this.#dropping || this.#replay) return;
    if (this.#context.durable && this.cursor) void this.#catchUp(this.cursor);
    else void this.#dropUntilDrained();
  }

  /** The feed's cursor has moved with no entry. */
  advance(cursor: string): void {
    if (!this.#context.durable) return;
    this.#liveCursor = cursor;
    this.#endReplayIfOver();
    if (!this.#replay) this.#moveTo(cursor);
  }

  /** With NOTIFY, takes a number for the start of a topic, which sets every earlier cursor apart as no good for it. */
  markStart(): void {
    if (!this.#context.durable) this.#moveTo(formatCursor(this.#log, ++this.#seq));
  }

  /** Passes on the batch that is gathering. */
  flush(): void {
    const batch = this.#batch;
    const bytes = this.#batchBytes;
    if (!batch) return;
    this.#batch = undefined;
    this.#batchBytes = 0;
    this.#context.deliver(batch, this.cursor, () => {
      this.#queuedBytes -= bytes;
      this.#drained.wake();
    });
  }

  #endReplayIfOver(): void {
    if (this.#replay?.isOver(this.#liveCursor)) this.#replay = undefined;
  }

  #add(given: Entry): void {
    const entry = this.#context.durable ? given : numbered(given, formatCursor(this.#log, ++this.#seq));
    this.#moveTo(entry.cursor ?? this.cursor).push(entry);
    if (entry.type === "gap") return;
    const bytes = weigh(entry.channel, entry.payload);
    this.#batchBytes += bytes;
    this.#queuedBytes += bytes;
    this.messages++;
  }

  /** Gives the batch, which gathers all that one read from Postgres holds, so that it can share frames. */
  #moveTo(cursor: string | undefined): Entry[] {
    this.cursor = cursor;
    if (!this.#batch) queueMicrotask(() => this.flush());
    this.#batch ??= [];
    return this.#batch;
  }

  async #untilHalfEmpty(): Promise<void> {
    const { maxQueueBytes, signal } = this.#context;
    while (this.#queuedBytes > maxQueueBytes / 2 && !signal.aborted)
      await this.#drained.wait(Infinity, signal);
  }

  async #dropUntilDrained(): Promise<void> {
    this.#dropping = true;
    await this.#untilHalfEmpty();
    this.#dropping = false;
    this.#add({ type: "gap", reason: "overflow" });
  }

  async #catchUp(from: string): Promise<void> {
    const { read, signal, betweenReads } = this.#context;
    const replay = new Replay(from, MAX_HELD_ENTRIES);
    this.#replay = replay;
    try {
      while (!replay.joined) {
        await this.#untilHalfEmpty();
        this.isReading = true;
        await replay.step(read, (entry) => this.#add(entry), signal);
        this.isReading = false;
        if (!replay.isOver(undefined)) this.#moveTo(replay.cursor);
        betweenReads();
      }
    } catch {
      // The feed repeats a read through any passing fault, so this one is for good, as when a right was revoked.
      this.isReading = false;
      this.#replay = undefined;
      this.#add({ type: "gap", reason: "overflow", cursor: this.#liveCursor });
      betweenReads();
    }
  }
}

/** Leaves out what clients have no use for, such as the sender's process id. */
const numbered = (entry: Entry, cursor: string): Entry =>
  entry.type === "message"
    ? { type: "message", channel: entry.channel, payload: entry.payload, cursor }
    : { type: "gap", reason: entry.reason, topics: entry.topics, cursor };
