// Brings a reader from its cursor to the live stream. Every reader that is behind, on any host, catches up here.
import { throwIfAborted } from "../core/async/abort.ts";
import { Wakeup } from "../core/async/wakeup.ts";
import { compareCursors } from "../core/cursor.ts";
import { type Entry, isExpiry, type Page } from "../core/driver.ts";
import type { Topic } from "../core/topics.ts";
import { Overlap } from "./overlap.ts";

/** How many entries a page is asked for, at most. */
export const PAGE_ENTRIES = 1_000;

/** While the source has nothing to say, the pause between two reads doubles from the first of these to the second. */
const MIN_PAUSE_MS = 100;
const MAX_PAUSE_MS = 10_000;

export interface CatchUpReader {
  /** The topics that the reader has now. */
  topics(): readonly Topic[];
  /** Where the live stream stands: every entry up to there has been given to `receive`, and no later one. */
  live(): string | undefined;
  read(
    topics: readonly Topic[],
    after: string,
    until: string | undefined,
    signal: AbortSignal,
  ): Promise<Page>;
  deliver(entry: Entry): void;
  /** Everything up to `cursor` has been delivered. It follows each page, and each call of `advance`. */
  advanced?(cursor: string): void;
  /** The reader lacks nothing that the live stream has brought, though it may be ahead of it. */
  caughtUp?(): void;
  /** Resolves when the reader can take another page. */
  room?(signal: AbortSignal): Promise<void>;
  /** When the live entries that come during one read weigh more than this, they are left for the next page. */
  readonly maxHeld: number;
  /** Default: 1 for each entry. */
  weigh?(entry: Entry): number;
}

/**
 * Each read ends at the cursor where the live stream stood when it began, and the live entries that come meanwhile are
 * held. So a page that ends at exactly that cursor, and then the held entries, are the whole stream, each entry once.
 *
 * Only the source judges the two cursors. It answers with a gap if the reader's is not of its history. It leaves the
 * reader where it is if the live stream is the one that is behind or out of date, and the reader then asks again.
 */
export class CatchUp {
  /** Everything up to here has been delivered. */
  cursor: string;
  /** Whether the reader has joined the live stream. Entries then pass straight through, and the caller may let go. */
  done = false;
  readonly #reader: CatchUpReader;
  readonly #liveMoved = new Wakeup();
  #held: Entry[] | undefined;
  #heldWeight = 0;
  /** Set once the pages have met the live stream. */
  #overlap: Overlap | undefined;

  constructor(cursor: string, reader: CatchUpReader) {
    this.cursor = cursor;
    this.#reader = reader;
  }

  /** Takes the next live entry. */
  receive(entry: Entry): void {
    if (this.#overlap) this.#sift(this.#overlap, entry);
    else {
      this.#heldWeight += this.#reader.weigh?.(entry) ?? 1;
      if (this.#heldWeight > this.#reader.maxHeld) this.#held = undefined;
      this.#held?.push(entry);
      this.#wakeUnlessAheadOf(entry.cursor);
    }
  }

  /** Says that the live stream has moved. */
  advance(): void {
    const live = this.#reader.live();
    const overlap = this.#overlap;
    if (!overlap) {
      this.#wakeUnlessAheadOf(live);
      return;
    }
    if (overlap.isMissedBy(live)) this.#giveUp(overlap);
    this.done = overlap.isEmpty;
    if (this.done) {
      this.cursor = live ?? this.cursor;
      this.#liveMoved.wake();
    }
    this.#reader.advanced?.(this.cursor);
  }

  /** Resolves once it is `done`. After `signal` has stopped it, it delivers no more of its page, and may be run again. */
  async run(signal: AbortSignal): Promise<void> {
    for (let pauseMs = MIN_PAUSE_MS; !this.done; ) {
      const before = this.cursor;
      if (this.#overlap) this.advance();
      else await this.#readPage(signal);
      if (this.done || this.cursor !== before) pauseMs = MIN_PAUSE_MS;
      else {
        await this.#liveMoved.wait(pauseMs, signal);
        pauseMs = Math.min(2 * pauseMs, MAX_PAUSE_MS);
      }
      throwIfAborted(signal);
    }
  }

  async #readPage(signal: AbortSignal): Promise<void> {
    const reader = this.#reader;
    await reader.room?.(signal);
    throwIfAborted(signal);
    const [topics, after, until] = [reader.topics(), this.cursor, reader.live()];
    const held: Entry[] = [];
    this.#held = held;
    this.#heldWeight = 0;
    const page = topics.length
      ? await reader.read(topics, after, until, signal)
      : { entries: [], cursor: until ?? after, more: false };
    throwIfAborted(signal);
    const holdsAll = this.#held === held;
    this.#held = undefined;
    if (compareCursors(after, until) === "after" && topics.length && !page.entries.some(isExpiry))
      return reader.caughtUp?.();

    for (const entry of page.entries) {
      this.#deliver(entry);
      throwIfAborted(signal);
    }
    this.cursor = page.cursor;
    const overlap = holdsAll && Overlap.of(page, until, held, topics, () => reader.topics());
    if (!overlap) return reader.advanced?.(this.cursor);
    for (const entry of held) {
      this.#sift(overlap, entry);
      throwIfAborted(signal);
    }
    this.#overlap = overlap;
    this.advance();
    reader.caughtUp?.();
  }

  #sift(overlap: Overlap, entry: Entry): void {
    if (!overlap.takeRepeat(entry)) {
      if (overlap.isEmpty || isExpiry(entry)) overlap.clear();
      else if (entry.cursor) this.#giveUp(overlap);
      this.#deliver(entry);
    }
    if (overlap.isEmpty) this.#liveMoved.wake();
  }

  /** The live stream differs from what the page said, so the log has gone back between them. */
  #giveUp(overlap: Overlap): void {
    overlap.clear();
    this.#deliver({ type: "gap", reason: "expired" });
  }

  /** A reader that is still ahead would only get the same answer again. */
  #wakeUnlessAheadOf(live: string | undefined): void {
    if (compareCursors(this.cursor, live) !== "after") this.#liveMoved.wake();
  }

  #deliver(entry: Entry): void {
    this.#reader.deliver(entry);
    this.cursor = entry.cursor ?? this.cursor;
  }
}
