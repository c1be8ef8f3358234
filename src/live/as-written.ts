// Remembers how Postgres wrote a row's numbers, for the readers of JSON that care about the last zero of 12.50.

/** For a parsed object, the same with marked numbers. */
export const twins: WeakMap<object, unknown> = new WeakMap();

/** The row with marked numbers, which `digitsOf` reads. */
export const asWritten = <Row extends object>(row: Row): Row => (twins.get(row) as Row | undefined) ?? row;
