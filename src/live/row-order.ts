// Keeps rows in the order that a caller has asked for.
import type { Columns, KeyedRow, RowDifference } from "./row-table.ts";

/** A column, or with `-` in front that column in descending order. */
type SortColumn<Row> = (keyof Row & string) | `-${keyof Row & string}`;

/** One column, several, or a function as `Array.prototype.sort` takes it. */
export type OrderBy<Row> = SortColumn<Row> | readonly SortColumn<Row>[] | ((a: Row, b: Row) => number);

type Compare<Item> = (a: Item, b: Item) => number;

/** Past this many changes at once, sorting all rows is cheaper than moving each. */
const MAX_MOVES = 200;

/** Null is the greatest value, as in Postgres. */
const compareValues = (a: unknown, b: unknown): number =>
  a === null || b === null ? +(a === null) - +(b === null) : +((a as 0) > (b as 0)) - +((a as 0) < (b as 0));

export function comparerOf<Row>(orderBy: OrderBy<Row> = []): Compare<Row> {
  if (typeof orderBy === "function") return orderBy;
  const columns = ([orderBy].flat() as string[]).map((name) =>
    name[0] === "-" ? ([name.slice(1), -1] as const) : ([name, 1] as const),
  );
  return (a, b) => {
    let order = 0;
    for (const [name, sign] of columns)
      order ||= sign * compareValues((a as Columns)[name], (b as Columns)[name]);
    return order;
  };
}

/** Rows that `orderBy` leaves equal go by key, so that every copy shows the same order. */
export function keyedComparerOf(orderBy: OrderBy<Columns> | undefined): Compare<KeyedRow> {
  const compare = comparerOf(orderBy);
  return (a, b) => {
    let order = compare(a[1], b[1]);
    for (const name in a[0]) order ||= compareValues(a[0][name], b[0][name]);
    return order;
  };
}

/** Brings `sorted` up to date in place. It gives nothing if the rows are better sorted afresh. */
export function moveRows(
  sorted: KeyedRow[],
  differences: readonly RowDifference[],
  compare: Compare<KeyedRow>,
): KeyedRow[] | undefined {
  if (differences.length > MAX_MOVES) return undefined;
  for (const [before, after] of differences) {
    if (before) sorted.splice(sorted.indexOf(before), 1);
    if (!after) continue;
    let low = 0;
    for (let high = sorted.length; low < high; ) {
      const middle = (low + high) >> 1;
      if (compare(sorted[middle] as KeyedRow, after) < 0) low = middle + 1;
      else high = middle;
    }
    sorted.splice(low, 0, after);
  }
  return sorted;
}
