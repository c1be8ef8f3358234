// Translates orders and keys between the fields of a Drizzle row and the columns of its JSON.
import type { ColumnMapping, Parse } from "../live/row-decoder.ts";
import type { Columns } from "../live/row-table.ts";

/** `columnsOf` gives the names that a field's column may have. */
export function columnMapping(parse: Parse, columnsOf: (field: string) => readonly string[]): ColumnMapping {
  const columnIn = (key: Columns, field: string): string | undefined =>
    columnsOf(field).find((column) => column in key);
  return {
    parse,
    order: (fields) =>
      fields.flatMap((field) =>
        field[0] === "-" ? columnsOf(field.slice(1)).map((column) => `-${column}`) : columnsOf(field),
      ),
    jsonKey: (key, sample) =>
      Object.fromEntries(
        Object.entries(key).map(([field, value]) => [columnIn(sample, field) ?? field, value]),
      ),
    key(key, row) {
      const fields = Object.entries(row).filter(([field]) => columnIn(key, field));
      return fields.length === Object.keys(key).length ? Object.fromEntries(fields) : key;
    },
  };
}
