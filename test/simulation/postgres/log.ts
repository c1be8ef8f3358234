// A model of the log's tables, and of the functions in sql/functions/20_log/ that work on them.

export interface Written {
  readonly id: string;
  readonly channel: string;
  readonly payload: string;
  /** Whether its transaction has a later message on the channel. */
  readonly continues: boolean;
  /** Whether it has bytes that cannot be sent as UTF-8. */
  readonly unreadable: boolean;
}

interface Logged extends Written {
  /** When it was sequenced, in microseconds. */
  readonly stamp: number;
}

export interface ReadRow {
  readonly kind: "expired" | "message" | "unreadable" | "more" | "end";
  readonly cursor: string | null;
  readonly channel?: string;
  readonly payload?: string;
  readonly id?: string;
  readonly continues?: boolean;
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
  /** The messages from number `prunedSeq + 1` on. */
  messages: readonly Logged[] = [];
  prunedSeq = 0;
  prunedStamp: number;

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

  lastOn(channel: string): number | undefined {
    const index = this.messages.findLastIndex((message) => message.channel === channel);
    return index < 0 ? undefined : this.prunedSeq + index + 1;
  }

  /** Moves what is pending to the log, and counts it. Stamps never go back, though the clock may. */
  sequence(clock: number): number {
    const moved = this.pending.length;
    if (!moved) return 0;
    const last = this.messages.at(-1)?.stamp ?? 0;
    const stamp = clock > last ? clock : last + 1 + Math.floor(Math.random() * 1000);
    this.messages = [...this.messages, ...this.pending.map((written) => ({ ...written, stamp }))];
    this.pending = [];
    return moved;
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
    return this.cursorAt(this.lastOn(channel) ?? Number.NaN) ?? `${this.name}.${this.prunedSeq}`;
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
      const { channel, payload, id, continues, unreadable } = this.#at(++place) as Logged;
      if (!wants(channel)) continue;
      const kind = unreadable ? "unreadable" : "message";
      rows.push({ kind, cursor: this.cursorAt(place), channel, payload, id, continues });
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
