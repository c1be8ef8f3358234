// The recent past in memory: entries in order, indexed by channel, and what has been trimmed from before them.
import type { Entry } from "../../src/core/driver.ts";
import { covers, type Topic, TopicMap } from "../../src/core/topics.ts";

export interface Kept {
  readonly seq: number;
  readonly entry: Entry;
}

/** What the window no longer has. */
export interface Trimmed {
  /** Anything up to here may be missing, on any channel. */
  floor: number;
  /** For recent channels, the last message lost. A quiet channel thus resumes from a cursor of any age. */
  channels: [string, number][];
}

/** More would cost a large row at each trim. The rest raise the floor. */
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

export class Window {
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

  /** The position after which nothing on `topic` has been trimmed. */
  floorOf(topic: Topic): number {
    if (typeof topic === "string") return Math.max(this.#floor, this.#trimmed.get(topic) ?? 0);
    let floor = this.#floor;
    for (const [channel, seq] of this.#trimmed) if (seq > floor && covers(topic, channel)) floor = seq;
    return floor;
  }

  cursorAt(seq: number): string | undefined {
    return this.#all[firstAfter(this.#all, seq - 1)]?.entry.cursor;
  }

  /** The position of the channel's last message, unless a gap has followed it. */
  lastOn(channel: string): number | undefined {
    const seq = this.#channels.get(channel)?.at(-1)?.seq ?? 0;
    return seq > (this.#gaps.at(-1)?.seq ?? 0) ? seq : undefined;
  }

  /** The first `count` entries past `after`: gaps, and messages on a topic that are past its own start. */
  select(starts: readonly (readonly [Topic, number])[], after: number, count: number): Entry[] {
    // A few names are looked up. For many, or for a pattern, one pass over the window is cheaper.
    if (starts.length <= 32 && starts.every(([topic]) => typeof topic === "string")) {
      const from = (list: Kept[] = [], seq: number): Kept[] => {
        const index = firstAfter(list, seq);
        return list.slice(index, index + count);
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
    for (
      let index = firstAfter(this.#all, after);
      index < this.#all.length && found.length < count;
      index++
    ) {
      const { seq, entry } = this.#all[index] as Kept;
      if (entry.type === "gap" || wanted.match(entry.channel).some((start) => seq > start)) found.push(entry);
    }
    return found;
  }
}
