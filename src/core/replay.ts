// Reads a stream from a cursor, page by page, and joins it to the live stream with no hole and no overlap.
import { isAtOrBefore } from "./cursor.ts";
import type { Entry, Page } from "./driver.ts";

/** How many entries a page is asked for, at most. */
export const PAGE_ENTRIES = 1_000;

/**
 * The last page reaches at least where the live stream stood when it was asked for. So that page, and the live
 * entries that came while it was read, hold everything; cursors tell which of them are the same.
 */
export class Replay {
  /** Everything up to here has been passed on. */
  cursor: string;
  /** Whether the pages have met the live stream. That may still be behind them. */
  joined = false;
  readonly #maxHeld: number;
  #held: Entry[] | undefined;

  /** When more than `maxHeld` live entries come during one read, they are left for the next page. */
  constructor(cursor: string, maxHeld: number) {
    this.cursor = cursor;
    this.#maxHeld = maxHeld;
  }

  /** Offers a live entry. True means that it is new; if it has a cursor, the replay is then over. */
  admits(entry: Entry): boolean {
    if (this.joined) return !isAtOrBefore(entry.cursor, this.cursor);
    if (this.#held && this.#held.push(entry) > this.#maxHeld) this.#held = undefined;
    return false;
  }

  /** Reads one page and passes it on. After `signal` aborts, it passes on nothing. */
  async step(
    read: (after: string) => Promise<Page>,
    pass: (entry: Entry) => void,
    signal: AbortSignal,
  ): Promise<void> {
    const held: Entry[] = [];
    this.#held = held;
    const page = await read(this.cursor);
    signal.throwIfAborted();
    const joins = !page.more && this.#held === held;
    this.#held = undefined;
    const passOn = (entry: Entry): void => {
      pass(entry);
      this.cursor = entry.cursor ?? this.cursor;
      signal.throwIfAborted();
    };
    for (const entry of page.entries) passOn(entry);
    this.cursor = page.cursor;
    if (!joins) return;
    for (const entry of held) if (!isAtOrBefore(entry.cursor, page.cursor)) passOn(entry);
    this.joined = true;
  }
}
