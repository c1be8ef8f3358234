// Rows by key, which remembers what has changed since it was last asked.
import type { Change } from "./change.ts";

export type Columns = Readonly<Record<string, unknown>>;

/** A row with its key. The key stands apart because a watch's `columns` may leave it out of the row. */
export type KeyedRow = readonly [key: Columns, row: Columns];

/** One key's row before and after. They differ, and at least one is there. */
export type RowDifference = readonly [before: KeyedRow | undefined, after: KeyedRow | undefined];

/** Values count as text, so `7`, `7n` and `"7"` are one key. Postgres has no NUL in text, which makes it a safe joint. */
const idOf = (key: Columns): string =>
  Object.keys(key)
    .sort()
    .map((column) => (typeof key[column] === "object" ? JSON.stringify(key[column]) : key[column]))
    .join("\0");

/** Whether a change says too little, so that the rows must be loaded again. */
export const needsLoad = (change: Change): boolean =>
  change.op === "truncate" ? !!change.partition : !(change.key && (change.new || change.op === "delete"));

export class RowTable {
  readonly rows: Map<string, KeyedRow>;
  readonly #before = new Map<string, KeyedRow | undefined>();

  constructor(rows?: ReadonlyMap<string, KeyedRow>) {
    this.rows = new Map(rows);
  }

  get(key: Columns): Columns | undefined {
    return this.rows.get(idOf(key))?.[1];
  }

  replace(rows: readonly KeyedRow[]): void {
    for (const id of this.rows.keys()) this.#set(id);
    for (const row of rows) this.#set(idOf(row[0]), row);
  }

  /** A change carries the whole row, so applying one that a load has already seen does no harm. */
  apply({ op, key, oldKey, new: row }: Change): void {
    if (op === "truncate") this.replace([]);
    if (oldKey) this.#set(idOf(oldKey));
    if (key) this.#set(idOf(key), row ? [key, row] : undefined);
  }

  /** What has changed since the last call. A row that is as it was gets its old object back. */
  takeDifferences(): RowDifference[] {
    const differences: RowDifference[] = [];
    for (const [id, before] of this.#before) {
      const after = this.rows.get(id);
      if (!before ? after : JSON.stringify(before) !== JSON.stringify(after))
        differences.push([before, after]);
      else if (before) this.rows.set(id, before);
    }
    this.#before.clear();
    return differences;
  }

  #set(id: string, row?: KeyedRow): void {
    if (!this.#before.has(id)) this.#before.set(id, this.rows.get(id));
    if (row) this.rows.set(id, row);
    else this.rows.delete(id);
  }
}
