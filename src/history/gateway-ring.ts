// A gateway's ring: it has each topic from when the gateway began to follow it, and can be filled backwards.
import { isAtOrBefore, seqOf } from "../core/cursor.ts";
import { type Entry, isExpiry } from "../core/driver.ts";
import { type Topic, topicKey } from "../core/topics.ts";
import { EntryIndex, firstAfter, type Since } from "./entry-index.ts";
import { Ring } from "./ring.ts";

export class GatewayRing extends Ring {
  /** Changes each time the ring starts anew, so that entries which were read for its former contents are noticed. */
  generation = 0;
  /** For each followed topic, by its key: the position from which its messages have been added. */
  readonly #followed = new Map<string, number>();
  protected readonly since: Since = (topic) => this.#followed.get(topicKey(topic)) ?? Infinity;

  /** Takes the next entries of the stream, which then stands at `cursor`. */
  add(entries: readonly Entry[], cursor: string | undefined): void {
    if (!cursor || (cursor === this.cursor && !entries.length)) return;
    // A stream that follows no topic has nobody to give a gap to, and so may have jumped without one.
    if (entries.some(isExpiry) || !this.#followed.size || !isAtOrBefore(this.cursor, cursor))
      this.restart(cursor);
    else this.append(entries, cursor, Date.now());
    this.trim();
  }

  /** Forgets all entries. The followed topics are complete from `cursor` on. */
  restart(cursor: string): void {
    this.generation++;
    this.reset(cursor);
    for (const key of this.#followed.keys()) this.#followed.set(key, seqOf(cursor));
  }

  /** Says that every message on `topic` after position `since` is added. Default: from now on. */
  follow(topic: Topic, since: number = seqOf(this.cursor)): void {
    if (this.cursor) this.#followed.set(topicKey(topic), Math.min(since, this.since(topic)));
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
    return this.since(topic) <= seqOf(cursor);
  }

  /**
   * Takes entries that were read from upstream, and that lead without a hole from `after` at least to `start`.
   * With an `after` that is within the ring, it only learns that this cursor is of its history.
   */
  prepend(after: string, entries: readonly Entry[]): void {
    const { start, spans } = this;
    if (!start || !isAtOrBefore(after, this.cursor)) return;
    const [seq, startSeq] = [seqOf(after), seqOf(start)];
    if (seq >= startSeq) {
      const index = firstAfter(spans, seq);
      spans.splice(index, 0, this.newSpan(after, [], spans[index]?.at ?? Date.now()));
      return;
    }
    const { kept } = this.index;
    const older = entries.filter((entry) => seqOf(entry.cursor) <= startSeq);
    this.index = new EntryIndex({ floor: seq, channels: [] });
    for (const entry of older) this.index.add({ seq: seqOf(entry.cursor), entry });
    for (const each of kept) this.index.add(each);
    spans.unshift(this.newSpan(start, older, Date.now()));
    this.start = after;
  }
}
