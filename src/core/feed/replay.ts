// Reads a stream from a cursor, page by page, and joins it to the live stream with no hole and no overlap.
import { throwIfAborted } from "../async/abort.ts";
import { isAtOrBefore, isBefore, isReissued } from "../cursor.ts";
import { type Entry, isExpiry, type Page } from "../driver.ts";

/** How many entries a page is asked for, at most. */
export const PAGE_ENTRIES = 1_000;

/**
 * The last page reaches at least where the live stream stood when it was asked for. So that page, and the live
 * entries that came while it was read, hold everything; cursors tell which of them are the same.
 *
 * The pages may end ahead of the live stream, whose entries are then skipped until it has caught up, and no longer.
 * After a restore from a backup the same numbers come again, and those messages must not be skipped.
 */
export class Replay {
  /** Everything up to here has been passed on. */
  cursor: string;
  /** Whether the pages have met the live stream. That may still be behind them. */
  joined = false;
  readonly #maxHeld: number;
  #held: Entry[] | undefined;
  #over = false;

  /** When more than `maxHeld` live entries come during one read, they are left for the next page. */
  constructor(cursor: string, maxHeld: number) {
    this.cursor = cursor;
    this.#maxHeld = maxHeld;
  }

  /** Whether the live stream, which stands at `live`, needs no more sifting. Once true, it stays true. */
  isOver(live: string | undefined): boolean {
    this.#over ||= this.joined && !!live && !isBefore(live, this.cursor);
    return this.#over;
  }

  /** Takes a live entry, and gives what is to be passed on in its place. */
  sift(entry: Entry): Entry[] {
    if (!this.joined) {
      if (this.#held && this.#held.push(entry) > this.#maxHeld) this.#held = undefined;
      return [];
    }
    const fresh = this.#unseen(entry);
    this.#over ||= fresh.some(({ cursor }) => cursor);
    return fresh;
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
    throwIfAborted(signal);
    const joins = !page.more && this.#held === held && !held.some((entry) => mayStraddleRestore(entry, page));
    this.#held = undefined;
    const passOn = (entry: Entry): void => {
      pass(entry);
      this.cursor = entry.cursor ?? this.cursor;
      throwIfAborted(signal);
    };
    for (const entry of page.entries) passOn(entry);
    this.cursor = page.cursor;
    if (!joins) return;
    for (const entry of held) for (const fresh of this.#unseen(entry)) passOn(fresh);
    this.joined = true;
  }

  #unseen(entry: Entry): Entry[] {
    if (!isAtOrBefore(entry.cursor, this.cursor)) return [entry];
    if (isReissued(entry.cursor, this.cursor))
      return entry.type === "gap" ? [entry] : [{ type: "gap", reason: "expired" }, entry];
    // An expired gap may say that the database went back, which the pages cannot have covered.
    return isExpiry(entry) ? [{ ...entry, cursor: undefined }] : [];
  }
}

/** Whether the log may have gone back between a live entry and the page, so that their numbers cannot be compared. */
const mayStraddleRestore = (entry: Entry, page: Page): boolean =>
  isExpiry(entry) || (isBefore(page.cursor, entry.cursor) && isReissued(page.cursor, entry.cursor as string));
