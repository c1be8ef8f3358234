// The latest entries of one history, from which a gateway or the Hub answers a reader that resumes.
import { formatCursor, isAtOrBefore, parseCursor, seqOf } from "../core/cursor.ts";
import type { Entry, Page, PageRequest } from "../core/driver.ts";
import type { Topic } from "../core/topics.ts";
import { weigh } from "../protocol/bridge-frames.ts";
import { EntryIndex, firstAfter, type Since, type Trimmed } from "./entry-index.ts";

export interface RingLimits {
  readonly maxBytes: number;
  readonly maxAgeMs: number;
}

/** A stretch of the stream that was added at one time, and that is trimmed as a whole. */
interface Span {
  /** Where it ends. */
  readonly cursor: string;
  readonly seq: number;
  readonly at: number;
  readonly bytes: number;
}

/** The positions of a request's two cursors, and the topics that lack something after the first. */
interface Located {
  readonly after: number;
  readonly until: number;
  readonly incomplete: ReadonlyMap<Topic, number>;
}

const SPAN_BYTES = 120;

/** About the memory that `entries` take in a ring. */
export const bytesOf = (entries: readonly Entry[]): number =>
  entries.reduce((sum, entry) => sum + (entry.type === "gap" ? 0 : weigh(entry.channel, entry.payload)), 0);

/**
 * Its entries follow each other with no break, and its owner restarts it at each break. So the cursors that it holds are
 * of one history, and it judges a cursor by whether it holds that very one.
 */
export abstract class Ring {
  /** How far the stream has been added. */
  cursor: string | undefined;
  /** The cursor just before the oldest entry. */
  start: string | undefined;
  bytes = 0;
  protected index = new EntryIndex({ floor: 0, channels: [] });
  protected spans: Span[] = [];
  readonly #limits: RingLimits;

  constructor(limits: RingLimits) {
    this.#limits = limits;
  }

  protected abstract readonly since: Since;

  /** How many entries it holds. */
  get size(): number {
    return this.index.size;
  }

  /** Gives `undefined` unless it holds both cursors and everything between them. */
  read(request: PageRequest): Page | undefined {
    const located = this.#locate(request);
    return located.after < 0 || located.until < 0 || located.incomplete.size
      ? undefined
      : this.#page(request, located);
  }

  /** For a ring with no log behind it: what it lacks is a gap, for those topics alone. */
  readOrGap(request: PageRequest): Page {
    return this.#page(request, this.#locate(request));
  }

  /** The cursor just before the channel's last message. It has no check, so it is of no use with the log. */
  beforeLast(channel: string): string | undefined {
    this.trim();
    const seq = this.index.beforeLast(channel, this.since);
    const log = parseCursor(this.cursor)?.log;
    return seq === undefined || !log ? undefined : formatCursor(log, seq);
  }

  /** The number of a cursor of this history, and -1 for any other. One with a check must be held to be known. */
  positionOf(cursor: string | undefined): number {
    const position = parseCursor(cursor);
    if (!position || !isAtOrBefore(cursor, this.cursor)) return -1;
    const { seq, check } = position;
    const span = this.spans[firstAfter(this.spans, seq - 1)];
    return !check || [this.start, span?.cursor, this.index.cursorAt(seq)].includes(cursor) ? seq : -1;
  }

  /** How many entries it holds after `cursor`. */
  countAfter(cursor: string | undefined): number {
    return this.size - firstAfter(this.index.kept, seqOf(cursor));
  }

  /** The oldest cursor after which it holds at most `maxBytes`. */
  cursorWithin(maxBytes: number): string | undefined {
    return this.spans[this.#countExcess({ maxBytes, maxAgeMs: Infinity }) - 1]?.cursor ?? this.start;
  }

  /** Drops what is too old, or over its size. */
  trim(): void {
    const gone = this.spans.splice(0, this.#countExcess(this.#limits));
    const last = gone.at(-1);
    if (!last) return;
    for (const { bytes } of gone) this.bytes -= bytes;
    this.start = last.cursor;
    this.index.trim(last.seq);
  }

  /**
   * Whether a cursor that it does not know is from before all its entries. Otherwise the reader may have had them under
   * other cursors, from another process, and is given none of them.
   */
  protected isOlderThanAll(_cursor: string): boolean {
    return false;
  }

  /** Forgets all entries, and goes on from `cursor`. */
  protected reset(
    cursor: string | undefined,
    trimmed: Trimmed = { floor: seqOf(cursor), channels: [] },
  ): void {
    this.cursor = this.start = cursor;
    this.bytes = 0;
    this.spans = [];
    this.index = new EntryIndex(trimmed);
  }

  /** Takes the next entries of the stream as one span, after which the stream stands at `cursor`. */
  protected append(entries: readonly Entry[], cursor: string, at: number): void {
    for (const entry of entries) this.index.add({ seq: seqOf(entry.cursor), entry });
    this.spans.push(this.newSpan(cursor, entries, at));
    this.cursor = cursor;
  }

  protected newSpan(cursor: string, entries: readonly Entry[], at: number): Span {
    const bytes = SPAN_BYTES + bytesOf(entries);
    this.bytes += bytes;
    return { cursor, seq: seqOf(cursor), at, bytes };
  }

  #page(request: PageRequest, { after, until, incomplete }: Located): Page {
    const end = request.until ?? this.cursor ?? request.after;
    if (after > until) return { entries: [], cursor: request.after, more: true };
    if (after >= 0 || (until >= 0 && this.isOlderThanAll(request.after)))
      return this.index.page(request, after, incomplete, end);
    return {
      entries: [{ type: "gap", reason: "expired", topics: request.topics }],
      cursor: end,
      more: false,
    };
  }

  #locate({ topics, after, until = this.cursor }: PageRequest): Located {
    this.trim();
    const from = this.positionOf(after);
    return {
      after: from,
      until: this.positionOf(until),
      incomplete: this.index.incomplete(topics, from, this.since),
    };
  }

  /** How many of the oldest spans must go. When they are too large it takes an eighth more, to put off the next trim. */
  #countExcess({ maxBytes, maxAgeMs }: RingLimits): number {
    const oldest = Date.now() - maxAgeMs;
    let excess = this.bytes > maxBytes ? this.bytes - (maxBytes * 7) / 8 : 0;
    let count = 0;
    for (const span of this.spans) {
      if (excess <= 0 && span.at > oldest) break;
      excess -= span.bytes;
      count++;
    }
    return count;
  }
}
