// The Hub's one order of messages: numbers each batch, stores it as a row, and trims the oldest.
import { formatCursor, isAtOrBefore, type Position, parseCursor } from "../../src/core/cursor.ts";
import type { Entry } from "../../src/core/driver.ts";
import { countExcess } from "../../src/history/ring.ts";
import { firstAfter, seqOf, type Trimmed, Window } from "../../src/history/window.ts";
import { type Batch, fromBatchMessage, type Hello, weigh } from "../../src/protocol/bridge-frames.ts";
import { newHubLog } from "../../src/protocol/cells.ts";
import type { HubSettings } from "../settings.ts";
import type { Store } from "../store.ts";

/** Where things stood after a batch. It rides in the batch's row, so that a batch costs one write. */
interface Progress {
  /** With NOTIFY the Hub's own cursor, and in durable mode the log's. */
  readonly head?: string | undefined;
  readonly durable: boolean;
  readonly session?: string;
  readonly acked: number;
  readonly up: boolean;
  readonly messages: number;
  readonly breaks: number;
}

interface Row {
  readonly id: number;
  readonly at: number;
  readonly progress: Progress;
  readonly entries: readonly Entry[];
}

/** What remains of the rows that were trimmed. */
interface Base {
  readonly cursor?: string | undefined;
  readonly progress: Progress;
  readonly trimmed: Trimmed;
}

/** What is kept in memory of a stored row: where it ends, and its size. */
interface Span {
  readonly id: number;
  readonly at: number;
  readonly seq: number;
  readonly cursor: string | undefined;
  readonly bytes: number;
}

const ROW_BYTES = 200;

/**
 * This many messages may be passed on before they are stored. If a crash loses them, the same bridge sends them
 * again and they get the same numbers. Any other source begins with a break, which skips this many numbers.
 */
const MAX_UNSTORED = 10_000;

/**
 * A break also moves the numbers on to the clock, at this many for each millisecond, which is more than a Hub can
 * give out. So storage that was restored to an earlier time never gives out a number a second time.
 */
const NUMBERS_PER_MS = 100;

export class Stream {
  window: Window;
  progress: Progress;
  bytes = 0;
  readonly #store: Store;
  readonly #settings: HubSettings;
  #spans: Span[] = [];
  #unstored: Row[] = [];
  #base: string | undefined;

  constructor(store: Store, settings: HubSettings) {
    this.#store = store;
    this.#settings = settings;
    const base = store.one<Base>("base");
    this.#base = base?.cursor;
    this.progress = base?.progress ?? { durable: false, acked: 0, up: false, messages: 0, breaks: 0 };
    this.window = new Window(base?.trimmed ?? { floor: 0, channels: [] });
    for (const row of store.all<Row>("batch")) this.#keep(row);
  }

  get head(): string | undefined {
    return this.progress.head;
  }

  get isEmpty(): boolean {
    return !this.#spans.length;
  }

  /** Whether this very cursor, check and all, is in the window. */
  issued(cursor: string): boolean {
    const seq = seqOf(cursor);
    const span = this.#spans[firstAfter(this.#spans, seq - 1)];
    return cursor === this.#base || cursor === span?.cursor || cursor === this.window.cursorAt(seq);
  }

  /** The oldest cursor after which the window has at most `maxBytes`. */
  cursorWithin(maxBytes: number): string | undefined {
    const count = countExcess(this.#spans, this.bytes, { maxBytes, maxAgeMs: Number.POSITIVE_INFINITY });
    return count ? this.#spans[count - 1]?.cursor : this.#base;
  }

  /**
   * Takes a batch. The caller must call `store` soon after. Returns its entries, or `undefined` if they do not follow
   * on from the former head: the window has then started anew, and each link must catch up by reading. `following`
   * says that Postgres was listening on some topic, so that a break may have lost messages.
   */
  append(batch: Batch, { session, durable }: Hello, following: boolean): readonly Entry[] | undefined {
    const before = this.progress;
    const broke = following && batch.broken;
    let continuous = durable === before.durable && !!before.head;
    let head: string | undefined;
    let entries: Entry[];
    if (durable) {
      head = batch.cursor ?? (continuous ? before.head : undefined);
      entries = batch.messages.map(fromBatchMessage);
      // In durable mode a break makes no gap. The log still has what the bridge skipped, or else tells each reader.
      continuous &&= batch.broken ? batch.cursor === before.head : isAtOrBefore(before.head, head);
    } else {
      const last = continuous ? (parseCursor(before.head as string) as Position) : undefined;
      const log = last?.log ?? newHubLog(this.#settings.cell);
      let seq = last?.seq ?? 0;
      if (last && batch.broken) seq = Math.max(seq + MAX_UNSTORED, Date.now() * NUMBERS_PER_MS);
      entries = broke ? [{ type: "gap", reason: broke, cursor: formatCursor(log, ++seq) }] : [];
      for (const [channel, payload] of batch.messages) {
        entries.push({ type: "message", channel, payload, cursor: formatCursor(log, ++seq) });
      }
      // Starting to follow a topic takes a number, so that a cursor from before then cannot pass for a later one.
      head = formatCursor(log, batch.listening.length ? seq + 1 : seq);
    }
    const progress: Progress = {
      head,
      durable,
      session,
      acked: batch.number,
      up: batch.up,
      messages: before.messages + batch.messages.length,
      breaks: before.breaks + (broke ? 1 : 0),
    };
    if (!continuous) {
      this.progress = progress;
      this.#forget(this.#spans.length);
      this.#base = head;
      this.window = new Window({ floor: seqOf(head), channels: [] });
      this.#saveBase();
      return undefined;
    }
    const row: Row = { id: (this.#spans.at(-1)?.id ?? 0) + 1, at: Date.now(), progress, entries };
    this.#unstored.push(row);
    this.#keep(row);
    if (this.#unstored.reduce((sum, { entries }) => sum + entries.length, 0) >= MAX_UNSTORED) this.store();
    if (this.bytes > this.#settings.windowBytes) this.trim();
    return entries;
  }

  store(): void {
    for (const row of this.#unstored.splice(0)) this.#store.add("batch", row.id, row);
  }

  /** Drops what is too old, or over the window's size. */
  trim(): void {
    const { windowMs: maxAgeMs, windowBytes: maxBytes } = this.#settings;
    const count = countExcess(this.#spans, this.bytes, { maxBytes, maxAgeMs });
    const last = this.#spans[count - 1];
    if (!last) return;
    this.#forget(count);
    this.#base = last.cursor;
    this.window.trim(last.seq);
    this.#saveBase();
  }

  #keep({ id, at, progress, entries }: Row): void {
    let bytes = ROW_BYTES;
    for (const entry of entries) {
      if (entry.type === "message") bytes += weigh(entry.channel, entry.payload);
      this.window.add({ seq: seqOf(entry.cursor), entry });
    }
    this.#spans.push({ id, at, seq: seqOf(progress.head), cursor: progress.head, bytes });
    this.bytes += bytes;
    this.progress = progress;
  }

  #forget(count: number): void {
    this.store();
    const gone = this.#spans.splice(0, count);
    for (const span of gone) this.bytes -= span.bytes;
    this.#store.remove("batch", 0, gone.at(-1)?.id ?? 0);
  }

  #saveBase(): void {
    const base: Base = { cursor: this.#base, progress: this.progress, trimmed: this.window.trimmed };
    this.#store.put("base", 0, base);
  }
}
