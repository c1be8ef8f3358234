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
export function parseCursor(cursor: string | undefined): Position | undefined {
  const found = /^([\w-]{1,64})\.(\d{1,15})(?:\.([\w-]{1,64}))?$/.exec(cursor ?? "");
  return found ? { log: found[1] as string, seq: Number(found[2]), check: found[3] } : undefined;
}

/** The number in a cursor, or 0 for text that is not one. */
export const seqOf = (cursor: string | undefined): number => parseCursor(cursor)?.seq ?? 0;

/**
 * Where `cursor` stands beside `other`. Two cursors of different logs, or with one number and two checks, are unrelated.
 * An order never proves that both are of one history. Only their source knows that, so no message is skipped by it.
 */
export function compareCursors(
  cursor: string | undefined,
  other: string | undefined,
): "before" | "same" | "after" | "unrelated" {
  const [a, b] = [parseCursor(cursor), parseCursor(other)];
  if (!a || !b || a.log !== b.log) return "unrelated";
  if (a.seq !== b.seq) return a.seq < b.seq ? "before" : "after";
  return a.check && b.check && a.check !== b.check ? "unrelated" : "same";
}

export function isAtOrBefore(cursor: string | undefined, other: string | undefined): boolean {
  const order = compareCursors(cursor, other);
  return order === "before" || order === "same";
}
