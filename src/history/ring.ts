// A gateway's short memory of the stream, from which it answers a client that resumes.
import { formatCursor, isAtOrBefore, parseCursor } from "../core/cursor.ts";
import { type Entry, isExpiry, type Page } from "../core/driver.ts";
import { type Topic, topicKey } from "../core/topics.ts";
import { type Question, weigh } from "../protocol/bridge-frames.ts";
import { firstAfter, type Since, seqOf, Window } from "./window.ts";

export interface RingLimits {
  readonly maxBytes: number;
  readonly maxAgeMs: number;
}

export type ReadQuestion = Question & { type: "read" };

/** A stretch of the stream that was added at one time, and that is trimmed as a whole. */
interface Span {
  /** Where it ends. */
  readonly cursor: string;
  readonly seq: number;
  readonly at: number;
  readonly bytes: number;
}

const SPAN_BYTES = 120;

/** About the memory that `entries` take in a ring. */
export const bytesOf = (entries: readonly Entry[]): number =>
  entries.reduce((sum, entry) => sum + (entry.type === "gap" ? 0 : weigh(entry.channel, entry.payload)), 0);

export class Ring {
  /** How far the stream has been added. */
  cursor: string | undefined;
  bytes = 0;
  /** Changes each time the ring starts anew, so that entries which were read for its former contents are noticed. */
  generation = 0;
  readonly #limits: RingLimits;
  /** For each followed topic, by its key: the position from which its messages have been added. */
  readonly #followed = new Map<string, number>();
  readonly #since: Since = (topic) => this.#followed.get(topicKey(topic)) ?? Number.POSITIVE_INFINITY;
  #window = new Window({ floor: 0, channels: [] });
  #spans: Span[] = [];
  #start: string | undefined;

  constructor(limits: RingLimits) {
    this.#limits = limits;
  }

  /** How many entries it holds. */
  get size(): number {
    return this.#window.size;
  }

  /** The cursor just before the oldest entry. */
  get start(): string | undefined {
    return this.#start;
  }

  /** Takes the next entries of the stream, which then stands at `cursor`. */
  add(entries: readonly Entry[], cursor: string | undefined): void {
    if (!cursor || (cursor === this.cursor && !entries.length)) return;
    // After a restore the log gives numbers out again, so nothing from before it may be joined to what follows.
    if (entries.some(isExpiry) || !this.#followed.size || !isAtOrBefore(this.cursor, cursor)) {
      this.restart(cursor);
      return;
    }
    for (const entry of entries) this.#window.add({ seq: seqOf(entry.cursor), entry });
    this.#spans.push(this.#span(cursor, entries, Date.now()));
    this.cursor = cursor;
    this.#trim();
  }

  /** Forgets all entries. The followed topics are complete from `cursor` on. */
  restart(cursor: string): void {
    const seq = seqOf(cursor);
    this.generation++;
    this.cursor = this.#start = cursor;
    this.bytes = 0;
    this.#spans = [];
    this.#window = new Window({ floor: seq, channels: [] });
    for (const key of this.#followed.keys()) this.#followed.set(key, seq);
  }

  /** Says that every message on `topic` after position `since` is added. Default: from now on. */
  follow(topic: Topic, since: number = seqOf(this.cursor)): void {
    if (this.cursor) this.#followed.set(topicKey(topic), Math.min(since, this.#since(topic)));
  }

  unfollow(topic: Topic): void {
    this.#followed.delete(topicKey(topic));
  }

  /** Unfollows all other topics. */
  retain(topics: readonly Topic[]): void {
    const kept = new Set(topics.map(topicKey));
    for (const key of this.#followed.keys()) if (!kept.has(key)) this.#followed.delete(key);
  }

  /** Whether `topic` has been followed since `cursor`, though the ring may not reach back that far. */
  followedSince(topic: Topic, cursor: string): boolean {
    return this.#since(topic) <= seqOf(cursor);
  }

  /**
   * Takes entries that were read from upstream, and that lead without a hole from `after` at least to `start`.
   * With an `after` that is within the ring, it only learns that this cursor is a true one.
   */
  prepend(after: string, entries: readonly Entry[]): void {
    const start = this.#start;
    if (!start || !isAtOrBefore(after, this.cursor)) return;
    const [seq, startSeq] = [seqOf(after), seqOf(start)];
    if (seq >= startSeq) {
      const index = firstAfter(this.#spans, seq);
      this.#spans.splice(index, 0, this.#span(after, [], this.#spans[index]?.at ?? Date.now()));
      return;
    }
    const window = new Window({ floor: seq, channels: [] });
    const older = entries.filter((entry) => seqOf(entry.cursor) <= startSeq);
    for (const entry of older) window.add({ seq: seqOf(entry.cursor), entry });
    for (const kept of this.#window.kept) window.add(kept);
    this.#spans.unshift(this.#span(start, older, Date.now()));
    this.#window = window;
    this.#start = after;
  }

  /** Gives `undefined` unless it knows the cursor and has everything after it. */
  read(question: ReadQuestion): Page | undefined {
    this.#trim();
    const seq = this.#positionOf(question.after);
    const incomplete = this.#window.incomplete(question.topics, seq, this.#since);
    return incomplete.size || !this.cursor
      ? undefined
      : this.#window.page(question, seq, incomplete, this.cursor);
  }

  /** For a gateway with no log behind it: what the ring lacks is a gap, for those topics alone. */
  readOrGap(question: ReadQuestion): Page {
    this.#trim();
    const seq = this.#positionOf(question.after);
    const incomplete = this.#window.incomplete(question.topics, seq, this.#since);
    return this.#window.page(question, seq, incomplete, this.cursor ?? question.after);
  }

  /** The cursor just before the channel's last message. It has no check, so it is of no use with the log. */
  beforeLast(channel: string): string | undefined {
    this.#trim();
    const seq = this.#window.beforeLast(channel, this.#since);
    const log = parseCursor(this.cursor ?? "")?.log;
    return seq === undefined || !log ? undefined : formatCursor(log, seq);
  }

  /** Gives -1 for a cursor of another stream, or one whose check the ring cannot confirm. */
  #positionOf(cursor: string): number {
    const position = parseCursor(cursor);
    if (!position || !isAtOrBefore(cursor, this.cursor)) return -1;
    const { seq, check } = position;
    const span = this.#spans[firstAfter(this.#spans, seq - 1)];
    return !check || [this.#start, span?.cursor, this.#window.cursorAt(seq)].includes(cursor) ? seq : -1;
  }

  #span(cursor: string, entries: readonly Entry[], at: number): Span {
    const bytes = SPAN_BYTES + bytesOf(entries);
    this.bytes += bytes;
    return { cursor, seq: seqOf(cursor), at, bytes };
  }

  #trim(): void {
    const count = countExcess(this.#spans, this.bytes, this.#limits);
    const last = this.#spans[count - 1];
    if (!last) return;
    for (const { bytes } of this.#spans.splice(0, count)) this.bytes -= bytes;
    this.#start = last.cursor;
    this.#window.trim(last.seq);
  }
}

/**
 * How many of the oldest `spans` must go, out of `bytes` in all. When they are too large it takes an eighth more, so
 * that the next trim is not due at once.
 */
export function countExcess(
  spans: readonly { readonly at: number; readonly bytes: number }[],
  bytes: number,
  { maxBytes, maxAgeMs }: RingLimits,
): number {
  const oldest = Date.now() - maxAgeMs;
  let excess = bytes > maxBytes ? bytes - (maxBytes * 7) / 8 : 0;
  let count = 0;
  for (const span of spans) {
    if (excess <= 0 && span.at > oldest) break;
    excess -= span.bytes;
    count++;
  }
  return count;
}
