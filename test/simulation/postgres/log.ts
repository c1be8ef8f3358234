// A model of the log's tables, and of the functions in sql/functions/20_log/ that work on them.

export interface Written {
  /** An `unreadable` message has bytes that are not UTF-8. An `unreported` entry reloads the template in `channel`. */
  readonly kind: "message" | "unreadable" | "unreported";
  readonly channel: string;
  readonly id?: string;
  readonly payload?: string;
  /** Whether its transaction has a later message on the channel. */
  readonly continues?: boolean;
}

interface Logged extends Written {
  /** When it was sequenced, in microseconds. */
  readonly stamp: number;
}

export interface ReadRow extends Partial<Omit<Written, "kind">> {
  readonly kind: Written["kind"] | "expired" | "more" | "end";
  readonly cursor: string | null;
}

export type Wants = (channel: string) => boolean;

/** Takes a filter as src/log/filter.ts writes it for a few topics. */
export function wantsOf(names: string | null, pattern: string | null): Wants {
  if (names === null) return () => true;
  const regex = pattern === null ? undefined : new RegExp(pattern);
  return (channel) => names.includes(`"${channel}":`) || !!regex?.test(channel);
}

/** The number in a cursor that has a stamp. */
export const numberIn = (cursor: string): number => Number(/\.(\d+)\./.exec(cursor)?.[1]);

/** Its arrays are replaced and never changed, so a shallow copy is a backup. */
export class Log {
  readonly name = "log";
  pending: readonly Written[] = [];
  /** By their templates. */
  pendingReloads: readonly string[] = [];
  /** The messages from number `prunedSeq + 1` on. */
  messages: readonly Logged[] = [];
  prunedSeq = 0;
  prunedStamp: number;
  /** The epoch in which a stamp last had to be ahead of the clock. */
  steppedIn: string | undefined;

  constructor(stamp: number) {
    this.prunedStamp = stamp;
  }

  get head(): number {
    return this.prunedSeq + this.messages.length;
  }

  copy(): Log {
    return Object.assign(new Log(0), this);
  }

  cursorAt(seq: number): string | null {
    const stamp = seq === this.prunedSeq ? this.prunedStamp : this.#at(seq)?.stamp;
    return stamp === undefined ? null : `${this.name}.${seq}.${stamp.toString(16)}`;
  }

  placeOf(cursor: string | null): number | undefined {
    const seq = numberIn(cursor ?? "");
    return cursor !== null && this.cursorAt(seq) === cursor ? seq : undefined;
  }

  /** The newest message on `channel`, or if asked for, the newest of those and its reloads. */
  lastOn(channel: string, orReload = false): number | undefined {
    const index = this.messages.findLastIndex(
      (entry) => entry.channel === channel && (orReload || entry.kind !== "unreported"),
    );
    return index < 0 ? undefined : this.prunedSeq + index + 1;
  }

  /**
   * Moves the pending messages to the log, and after them the pending reloads. A reload also goes ahead of its template's
   * messages. It counts what it has logged. Stamps never go back, though the clock may.
   */
  sequence(clock: number, epoch: string): number {
    const reloads = [...new Set(this.pendingReloads)]
      .sort()
      .map((channel): Written => ({ kind: "unreported", channel }));
    const ahead = reloads.filter((reload) => this.pending.some(({ channel }) => channel === reload.channel));
    const entries = [...ahead, ...this.pending, ...reloads];
    const last = this.messages.at(-1)?.stamp ?? 0;
    const stamp =
      clock > last ? clock : last + 1 + Math.floor(Math.random() * (this.steppedIn === epoch ? 1e3 : 1e6));
    if (clock <= last) this.steppedIn = epoch;
    this.messages = [...this.messages, ...entries.map((entry) => ({ ...entry, stamp }))];
    this.pendingReloads = [];
    this.pending = [];
    return entries.length;
  }

  prune(through: number): void {
    this.prunedStamp = this.#at(through)?.stamp ?? this.prunedStamp;
    this.messages = this.messages.slice(through - this.prunedSeq);
    this.prunedSeq = through;
  }

  truncate(clock: number): void {
    this.messages = [];
    this.prunedStamp = clock;
  }

  fence(channel: string): string {
    return this.cursorAt(this.lastOn(channel, true) ?? Number.NaN) ?? `${this.name}.${this.prunedSeq}`;
  }

  /** Whether nothing has been taken back from before a fence, as far as the log can tell. */
  isIntact(fence: string): boolean {
    return Number.isNaN(numberIn(fence)) || this.#isPruned(fence) || this.placeOf(fence) !== undefined;
  }

  read(after: string, wants: Wants, maxRows: number, until: string | null): ReadRow[] {
    const head = until === null ? this.head : this.placeOf(until);
    let place = this.placeOf(after);
    if (after === until) return [{ kind: "end", cursor: until }];
    if (head === undefined) {
      if (place !== undefined || numberIn(after) > numberIn(until ?? ""))
        return [{ kind: "more", cursor: after }];
      return [
        { kind: "expired", cursor: until },
        { kind: "end", cursor: until },
      ];
    }
    if (place !== undefined && place > head) return [{ kind: "more", cursor: after }];
    const rows: ReadRow[] = [];
    if (place === undefined) {
      place = this.#isPruned(after) ? this.prunedSeq : head;
      rows.push({ kind: "expired", cursor: this.cursorAt(place) });
    }
    for (let left = Math.max(maxRows, 1); place < head && left > 0; ) {
      const { stamp: _, ...entry } = this.#at(++place) as Logged;
      if (entry.kind !== "unreported" && !wants(entry.channel)) continue;
      rows.push({ ...entry, cursor: this.cursorAt(place) });
      left--;
    }
    return [...rows, { kind: place < head ? "more" : "end", cursor: this.cursorAt(place) }];
  }

  #isPruned(cursor: string): boolean {
    return cursor.startsWith(`${this.name}.`) && numberIn(cursor) < this.prunedSeq;
  }

  #at(seq: number): Logged | undefined {
    return this.messages[seq - this.prunedSeq - 1];
  }
}
