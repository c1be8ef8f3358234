// What `preloadRows` hands from a server to a browser, and how it is read there.
import type { RowsDescription } from "../core/driver.ts";
import type { Parse } from "./row-decoder.ts";
import type { KeyedRow } from "./row-table.ts";

/** A channel's rows at one cursor. It is plain JSON: pass it on unchanged, as the option `initial`. */
export interface InitialRows {
  readonly channel: string;
  readonly cursor: string;
  /** The JSON text of the rows and their keys. It stays text so that no number changes on the way. */
  readonly rows: string;
  readonly description?: RowsDescription | undefined;
}

const parsed = new WeakMap<InitialRows, [Parse, KeyedRow[]]>();

/** Gives the same objects each time, so that the rows of a first paint keep their identity once they are live. */
export function readInitial(initial: InitialRows, parse: Parse): KeyedRow[] {
  const known = parsed.get(initial);
  if (known?.[0] === parse) return known[1];
  const rows = parse(initial.rows) as KeyedRow[];
  parsed.set(initial, [parse, rows]);
  return rows;
}
