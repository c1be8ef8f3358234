// The entries of a ring: in order, indexed by channel, and with what has been trimmed from before them.
import { seqOf } from "../core/cursor.ts";
import type { Entry, Page, PageRequest } from "../core/driver.ts";
import { type Topic, TopicMap } from "../core/topics.ts";
import { cutPage } from "../protocol/bridge-frames.ts";
import { gapFor, withoutTemplate } from "../protocol/gaps.ts";

/** The position from which a topic has been added to a ring. It is infinite for a topic that is not followed. */
export type Since = (topic: Topic) => number;

export interface Kept {
  readonly seq: number;
  readonly entry: Entry;
}

/** What a ring no longer has. */
export interface Trimmed {
  /** Anything up to here may be missing, on any channel. */
  floor: number;
  /** For recent channels, the last message lost. A quiet channel thus resumes from a cursor of any age. */
  channels: [string, number][];
}

/** The Hub stores this many channels at each trim. Forgetting an older one raises the floor for all channels. */
const MAX_TRIMMED_CHANNELS = 2000;

/** The index of the first item past `seq`. */
export function firstAfter(list: readonly { readonly seq: number }[], seq: number): number {
  let low = 0;
  for (let high = list.length; low < high; ) {
    const middle = (low + high) >>> 1;
    if ((list[middle] as Kept).seq <= seq) low = middle + 1;
    else high = middle;
  }
  return low;
}

export class EntryIndex {
  readonly #all: Kept[] = [];
  readonly #gaps: Kept[] = [];
  readonly #channels = new Map<string, Kept[]>();
  readonly #trimmed: Map<string, number>;
  #floor: number;

  constructor(trimmed: Trimmed) {
    this.#floor = trimmed.floor;
    this.#trimmed = new Map(trimmed.channels);
  }

  get size(): number {
    return this.#all.length;
  }

  get kept(): readonly Kept[] {
    return this.#all;
  }

  get trimmed(): Trimmed {
    return { floor: this.#floor, channels: [...this.#trimmed] };
  }

  add(kept: Kept): void {
    const { entry } = kept;
    this.#all.push(kept);
    const list = entry.type === "gap" ? this.#gaps : this.#channels.get(entry.channel);
    if (list) list.push(kept);
    else if (entry.type === "message") this.#channels.set(entry.channel, [kept]);
  }

  /** Forgets everything up to `through`. */
  trim(through: number): void {
    const touched = new Set<string>();
    for (const { seq, entry } of this.#all.splice(0, firstAfter(this.#all, through))) {
      if (entry.type === "gap") this.#floor = Math.max(this.#floor, seq);
      else {
        touched.add(entry.channel);
        // Deleted first, so that the map stays in the order of its values.
        this.#trimmed.delete(entry.channel);
        this.#trimmed.set(entry.channel, seq);
      }
    }
    this.#gaps.splice(0, firstAfter(this.#gaps, through));
    for (const channel of touched) {
      const list = this.#channels.get(channel) as Kept[];
      list.splice(0, firstAfter(list, through));
      if (!list.length) this.#channels.delete(channel);
    }
    for (const [channel, seq] of this.#trimmed) {
      if (this.#trimmed.size <= MAX_TRIMMED_CHANNELS) break;
      this.#trimmed.delete(channel);
      this.#floor = Math.max(this.#floor, seq);
    }
  }

  /** The topics that may lack something after position `after`, each with the position from which it is whole. */
  incomplete(topics: readonly Topic[], after: number, since: Since): Map<Topic, number> {
    const floors = new Map<Topic, number>();
    const patterns = new TopicMap<Topic>();
    const raise = (topic: Topic, seq: number): void => {
      if (seq > (floors.get(topic) ?? after)) floors.set(topic, seq);
    };
    for (const topic of topics) {
      raise(topic, Math.max(this.#floor, since(topic)));
      if (typeof topic === "string") raise(topic, this.#trimmed.get(topic) ?? 0);
      else patterns.set(topic, topic);
    }
    // One pass serves all the patterns, so that many of them cost no more than one.
    for (const [channel, seq] of patterns.size ? this.#trimmed : []) {
      if (seq > after) for (const topic of patterns.match(channel)) raise(topic, seq);
    }
    return floors;
  }

  /** The page after position `after`, up to the cursor `until`, with a gap for the `incomplete` topics. */
  page(
    { topics, limit }: Pick<PageRequest, "topics" | "limit">,
    after: number,
    incomplete: ReadonlyMap<Topic, number>,
    until: string,
  ): Page {
    // The incomplete topics resume together, so that no message of one stands where another is missing some.
    const resumeAt = [...incomplete.values()].reduce((most, floor) => Math.max(most, floor), after);
    const starts = topics.map((topic) => [topic, incomplete.has(topic) ? resumeAt : after] as const);
    const selected = this.#select(
      starts,
      incomplete.size === topics.length ? resumeAt : after,
      seqOf(until),
      limit,
    );
    const found = selected
      .flatMap((entry) => (entry.type === "gap" ? gapFor(entry, topics) : entry) ?? [])
      .map(withoutTemplate);
    const gap: Entry = { type: "gap", reason: "expired", topics: [...incomplete.keys()] };
    // Until they resume, one of their messages may be missing after any message of the other topics.
    const entries = incomplete.size
      ? [gap, ...found.flatMap((entry) => (seqOf(entry.cursor) <= resumeAt ? [entry, gap] : entry))]
      : found;
    const cursor = (selected.length === limit && selected.at(-1)?.cursor) || until;
    return cutPage({ entries, cursor, more: cursor !== until }, Number.POSITIVE_INFINITY);
  }

  cursorAt(seq: number): string | undefined {
    return this.#all[firstAfter(this.#all, seq - 1)]?.entry.cursor;
  }

  /** The position just before the channel's last message, unless a gap has followed that message. */
  beforeLast(channel: string, since: Since): number | undefined {
    const seq = this.#channels.get(channel)?.at(-1)?.seq ?? 0;
    const isLast = seq > (this.#gaps.at(-1)?.seq ?? 0) && !this.incomplete([channel], seq - 1, since).size;
    return isLast ? seq - 1 : undefined;
  }

  /** The first `count` entries past `after` and up to `until`: gaps, and messages on a topic that are past its own start. */
  #select(
    starts: readonly (readonly [Topic, number])[],
    after: number,
    until: number,
    count: number,
  ): Entry[] {
    // A few names are looked up. For many, or for a pattern, one pass over all entries is cheaper.
    if (starts.length <= 32 && starts.every(([topic]) => typeof topic === "string")) {
      const from = (list: Kept[] = [], seq: number): Kept[] => {
        const index = firstAfter(list, seq);
        return list.slice(index, Math.min(index + count, firstAfter(list, until)));
      };
      return starts
        .flatMap(([channel, start]) => from(this.#channels.get(channel as string), start))
        .concat(from(this.#gaps, after))
        .sort((a, b) => a.seq - b.seq)
        .slice(0, count)
        .map(({ entry }) => entry);
    }
    const wanted = new TopicMap<number>();
    for (const [topic, start] of starts) wanted.set(topic, start);
    const found: Entry[] = [];
    const end = firstAfter(this.#all, until);
    for (let index = firstAfter(this.#all, after); index < end && found.length < count; index++) {
      const { seq, entry } = this.#all[index] as Kept;
      if (entry.type === "gap" || wanted.match(entry.channel).some((start) => seq > start)) found.push(entry);
    }
    return found;
  }
}
