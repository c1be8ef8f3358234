// Keeps rows in the order that a caller has asked for.
import type { Columns, KeyedRow, RowDifference, RowTable } from "./row-table.ts";

/** A column, or with `-` in front that column in descending order. */
type SortColumn<Row> = (keyof Row & string) | `-${keyof Row & string}`;

/** One column, several, or a function as `Array.prototype.sort` takes it. */
export type OrderBy<Row> = SortColumn<Row> | readonly SortColumn<Row>[] | ((a: Row, b: Row) => number);

type Compare<Item> = (a: Item, b: Item) => number;

/** Past this many changes at once, sorting all rows is cheaper than moving each. */
const MAX_MOVES = 200;

/** A number that came as a string, because JavaScript would round it. */
const isLongNumber = (value: unknown): value is string =>
  typeof value === "string" && /^-?[\d.]{16,}$/.test(value);

/** Null is the greatest value, as in Postgres. */
function compareValues(a: unknown, b: unknown): number {
  if (a === null || b === null) return +(a === null) - +(b === null);
  const order = +((a as 0) > (b as 0)) - +((a as 0) < (b as 0));
  if (!isLongNumber(a) || !isLongNumber(b)) return order;
  // Two that round to one double differ in the length of their whole part, or else in their digits.
  return +a - +b || Math.sign(+a) * (a.search(/\.|$/) - b.search(/\.|$/) || order);
}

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

/** A table's rows in one order. They are sorted when they are first read, and from then on only changed rows move. */
export class SortedRows {
  readonly #compare: Compare<KeyedRow>;
  #keyed: KeyedRow[] | undefined;
  /** The same without their keys, because copying an array is far quicker than mapping one. */
  #plain: Columns[] = [];
  #snapshot: readonly Columns[] | undefined;

  /** Rows that `orderBy` leaves equal go by key, so that every copy shows the same order. */
  constructor(orderBy: OrderBy<Columns> | undefined) {
    const compare = comparerOf(orderBy);
    this.#compare = (a, b) => {
      let order = compare(a[1], b[1]);
      for (const name in a[0]) order ||= compareValues(a[0][name], b[0][name]);
      return order;
    };
  }

  /** Gives the same array until the next `move`, and never changes one that it has given. */
  read(table: RowTable): readonly Columns[] {
    if (!this.#keyed) {
      this.#keyed = [...table.rows.values()].sort(this.#compare);
      this.#plain = this.#keyed.map((keyed) => keyed[1]);
    }
    this.#snapshot ??= this.#plain.slice();
    return this.#snapshot;
  }

  /** Takes what has changed in the table. */
  move(differences: readonly RowDifference[]): void {
    const keyed = this.#keyed;
    this.#keyed = this.#snapshot = undefined;
    if (!keyed || differences.length > MAX_MOVES) return;
    try {
      for (const difference of differences) this.#moveRow(keyed, difference);
      this.#keyed = keyed;
    } catch {
      // The caller's `orderBy` has thrown. The next read sorts afresh, and so throws it to the caller.
    }
  }

  #moveRow(keyed: KeyedRow[], [before, after]: RowDifference): void {
    const plain = this.#plain;
    if (before) {
      const index = keyed.indexOf(before);
      if (after && !this.#compare(before, after)) {
        keyed[index] = after;
        plain[index] = after[1];
        return;
      }
      keyed.splice(index, 1);
      plain.splice(index, 1);
    }
    if (!after) return;
    let low = 0;
    for (let high = keyed.length; low < high; ) {
      const middle = (low + high) >> 1;
      if (this.#compare(keyed[middle] as KeyedRow, after) < 0) low = middle + 1;
      else high = middle;
    }
    keyed.splice(low, 0, after);
    plain.splice(low, 0, after[1]);
  }
}
