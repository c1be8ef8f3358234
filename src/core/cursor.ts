// The cursor format `<log>.<number>[.<check>]`, shared by the log and the Hub. Users treat it as opaque.

export interface Position {
  /** Names the sequence, so that a cursor from another one is noticed. Letters, digits, `-` and `_`. */
  readonly log: string;
  readonly seq: number;
  /** Lets the log's owner notice a number that was given out twice, as after a restore from a backup. */
  readonly check?: string | undefined;
}

export const formatCursor = (log: string, seq: number, check?: string): string =>
  check ? `${log}.${seq}.${check}` : `${log}.${seq}`;

/** Reads a cursor, or gives `undefined` for text that is not one. */
export function parseCursor(cursor: string): Position | undefined {
  const found = /^([\w-]{1,64})\.(\d{1,15})(?:\.([\w-]{1,64}))?$/.exec(cursor);
  return found ? { log: found[1] as string, seq: Number(found[2]), check: found[3] } : undefined;
}

/** Whether `cursor` is at or before `other` in the same log. Cursors of different logs have no order. */
export function isAtOrBefore(cursor: string | undefined, other: string | undefined): boolean {
  const a = parseCursor(cursor ?? "");
  const b = parseCursor(other ?? "");
  return !!a && !!b && a.log === b.log && a.seq <= b.seq;
}

export const isBefore = (cursor: string | undefined, other: string | undefined): boolean =>
  isAtOrBefore(cursor, other) && !isAtOrBefore(other, cursor);

/**
 * Whether `cursor`, whose number is not past that of `other`, was given out later than it. That happens only after the
 * log went back. The log's checks are times, as 13 hexadecimal digits; any other kind says nothing here.
 */
export function isReissued(cursor: string | undefined, other: string): boolean {
  const [time, otherTime] = [cursor, other].map((text) => /\.\d+\.([\da-f]{13})/.exec(text ?? "")?.[1]);
  return !!time && !!otherTime && time > otherTime;
}
