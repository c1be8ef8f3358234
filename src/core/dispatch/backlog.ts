// Serves one subscription from the past, at its reader's pace: for `since`, `replayLast` and `catch-up`.

import { throwIfAborted } from "../async/abort.ts";
import { sleep } from "../async/time.ts";
import { isAtOrBefore, isBefore } from "../cursor.ts";
import type { Entry, Page } from "../driver.ts";
import { type HeraldError, toHeraldError } from "../errors.ts";
import { PAGE_ENTRIES, Replay } from "../feed/replay.ts";
import type { Topic } from "../topics.ts";
import type { DispatcherContext } from "./context.ts";

const READ_AGAIN_MS = 100;

/** A subscription, as its backlog sees it. */
export interface Reader {
  readonly topics: Topic[];
  /** Whether it is open and has nothing waiting. */
  readonly hungry: boolean;
  /** Takes an entry even when the buffer is full. */
  accept(entry: Entry): void;
  end(error: HeraldError): void;
}

export class Backlog {
  readonly #context: DispatcherContext;
  readonly #reader: Reader;
  readonly #replay: Replay;
  readonly #pageEntries: number;
  /** Until the last messages have been served: those that were known at the start. */
  #lasts: Map<Topic, Entry | undefined> | undefined;
  #reading: AbortController | undefined;

  /** With no `since`, it starts with each topic's last message and goes on from the present. */
  constructor(
    context: DispatcherContext,
    reader: Reader,
    since: string | null | undefined,
    bufferSize: number,
  ) {
    const { feed, router } = context;
    this.#context = context;
    this.#reader = reader;
    // Half the buffer for the last page, and half for what arrives while it is read.
    const half = Math.ceil(bufferSize / 2);
    this.#pageEntries = Math.min(half, PAGE_ENTRIES);
    // The present is fixed here, because the first read may come later and must not skip what arrives until then.
    const start = since || router.cursor || (feed.cursor as string);
    this.#replay = new Replay(start, Math.min(half, 10 * PAGE_ENTRIES));
    if (!since) this.#lasts = new Map(reader.topics.map((topic) => [topic, router.last(topic)]));
  }

  /** How far it has served, until the live stream has reached that place too. */
  get cursor(): string | undefined {
    return this.#replay.isOver(this.#context.router.cursor) ? undefined : this.#replay.cursor;
  }

  /** Takes a live entry, and gives what the reader is to get in its place. */
  sift(entry: Entry): Entry[] {
    return this.#replay.sift(entry);
  }

  /** Reads on for as long as the reader keeps up. */
  async refill(): Promise<void> {
    if (this.#reading || this.#replay.joined) return;
    const reader = this.#reader;
    this.#reading = new AbortController();
    const { signal } = this.#reading;
    try {
      if (this.#lasts) await this.#startAtLast(signal);
      while (reader.hungry && !this.#replay.joined) {
        await this.#replay.step(
          (after) => this.#read(after, signal),
          (entry) => reader.accept(entry),
          signal,
        );
      }
    } catch (error) {
      if (!signal.aborted) reader.end(toHeraldError(error, "CONNECTION_FAILED", "Could not replay"));
    }
    if (!signal.aborted) this.#reading = undefined;
  }

  /** Discards the read that is under way, because the reader has closed or its topics have changed. */
  interrupt(): void {
    this.#reading?.abort();
    this.#reading = undefined;
  }

  /** After a reconnect the feed can have read further in the log than its gateway, whose last page then ends too early. */
  async #read(after: string, signal: AbortSignal): Promise<Page> {
    const { feed, router } = this.#context;
    const live = feed.cursor;
    const page = await feed.read(this.#reader.topics, after, this.#pageEntries, signal);
    const isShort = !page.more && isBefore(page.cursor, live);
    if (isShort && !page.entries.length) await sleep(READ_AGAIN_MS, signal);
    return router.decode({ ...page, more: page.more || isShort });
  }

  async #startAtLast(signal: AbortSignal): Promise<void> {
    const { feed, router } = this.#context;
    const now = this.#replay.cursor;
    const lastOf = async (topic: Topic): Promise<Entry | undefined> => {
      const known = this.#lasts?.get(topic);
      if (known || typeof topic !== "string") return known;
      const before = await feed.ask(async (connection) => connection.beforeLast?.(topic), signal);
      const page = before && (await router.decode(await feed.read([topic], before, 1, signal)));
      // Anything newer than `now` comes with the replay.
      return page ? page.entries.findLast((entry) => isAtOrBefore(entry.cursor, now)) : undefined;
    };
    const found = new Set(await Promise.all(this.#reader.topics.map(lastOf)));
    throwIfAborted(signal);
    this.#lasts = undefined;
    const messages = [...found].filter((entry) => entry?.type === "message");
    messages.sort((a, b) => (isAtOrBefore(a.cursor, b.cursor) ? -1 : 1));
    for (const message of messages) this.#reader.accept(message);
  }
}
