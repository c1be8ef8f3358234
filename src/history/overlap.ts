// What a page has delivered past the end that it was asked for, and the live stream will therefore bring again.
//
// There is none unless the source ignores `until`, as drivers, gateways and bridges from before 0.2.0 do.
import { compareCursors, isAtOrBefore } from "../core/cursor.ts";
import { type Entry, isExpiry, type Page } from "../core/driver.ts";
import { covers, type Topic } from "../core/topics.ts";

const concerns = (entry: Entry, topics: readonly Topic[]): boolean =>
  entry.type === "gap" || topics.some((topic) => covers(topic, entry.channel));

/** A repeat is known by its whole cursor, so a number that a restored log gives out again is never taken for one. */
export class Overlap {
  /** The newest is first. */
  readonly #expected: Entry[];
  readonly #read: readonly Topic[];
  readonly #wanted: () => readonly Topic[];

  private constructor(expected: Entry[], read: readonly Topic[], wanted: () => readonly Topic[]) {
    this.#expected = expected.reverse();
    this.#read = read;
    this.#wanted = wanted;
  }

  /**
   * Gives nothing unless the live entries from `until` on, of which `held` have come, can be joined to `page`.
   * The page was `read` for some topics, and those that are `wanted` may have changed since.
   */
  static of(
    page: Page,
    until: string | undefined,
    held: readonly Entry[],
    read: readonly Topic[],
    wanted: () => readonly Topic[],
  ): Overlap | undefined {
    if (until ? page.cursor === until : !page.more && !held.length) return new Overlap([], read, wanted);
    // Beside an expired gap, the page and the live stream may be of two histories.
    if (compareCursors(page.cursor, until) !== "after" || [...page.entries, ...held].some(isExpiry))
      return undefined;
    const expected = page.entries.filter(({ cursor }) => compareCursors(cursor, until) === "after");
    return new Overlap(expected, read, wanted);
  }

  /** The next entry that the live stream should repeat. */
  get #next(): Entry | undefined {
    const expected = this.#expected;
    while (expected.length && !concerns(expected.at(-1) as Entry, this.#wanted())) expected.pop();
    return expected.at(-1);
  }

  get isEmpty(): boolean {
    return !this.#next;
  }

  clear(): void {
    this.#expected.length = 0;
  }

  /** Whether the reader has no use for a live entry: it has had it, or its topic was added after the page. */
  takeRepeat(entry: Entry): boolean {
    const next = this.#next?.cursor;
    if (!next) return false;
    if (entry.cursor === next) return !!this.#expected.pop();
    return !concerns(entry, this.#read) && isAtOrBefore(entry.cursor, next);
  }

  /** Whether a live stream that stands at `live` has gone past an entry of the page without bringing it. */
  isMissedBy(live: string | undefined): boolean {
    return !this.isEmpty && compareCursors(live, this.#next?.cursor) !== "before";
  }
}
