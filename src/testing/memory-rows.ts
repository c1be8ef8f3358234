// The rows of each channel of a test client, and the changes that a watch would send for them.
import { parseJson, writeJson } from "../core/codecs/json.ts";
import { HeraldError } from "../core/errors.ts";
import { type Columns, type KeyedRow, RowTable } from "../live/row-table.ts";

export class MemoryRows {
  readonly #tables = new Map<string, RowTable>();

  /** All the rows of a channel, as the text of a page. */
  page(channel: string): string {
    return writeJson([...(this.#tables.get(channel)?.rows.values() ?? [])]);
  }

  /** Replaces the rows, and gives the payload of each change. Throws, and changes nothing, if a key is missing or repeated. */
  replace(
    channel: string,
    rows: readonly object[],
    key: readonly string[],
    txid: string,
    isOrdered: boolean,
  ): string[] {
    // Rows reach a real client as JSON, so a date becomes text here too.
    const keyed = (parseJson(writeJson(rows)) as Columns[]).map(
      (row, place): KeyedRow => (isOrdered ? [keyOf(row, key), row, place] : [keyOf(row, key), row]),
    );
    const distinct = new RowTable();
    distinct.replace(keyed);
    if (distinct.rows.size < keyed.length)
      throw new HeraldError(
        "INVALID_OPTION",
        `Two rows have the same key (${key.join(", ")}). Make each unique.`,
      );

    const table = this.#tables.get(channel) ?? new RowTable();
    this.#tables.set(channel, table);
    table.replace(keyed);
    return table.takeDifferences().map(([before, after]) =>
      writeJson({
        op: before ? (after ? "update" : "delete") : "insert",
        schema: "public",
        table: channel.split(".")[0],
        key: (after ?? before)?.[0],
        new: after?.[1] ?? null,
        old: before?.[1] ?? null,
        place: after?.[2],
        txid,
      }),
    );
  }
}

function keyOf(row: Columns, key: readonly string[]): Columns {
  const missing = key.find((column) => (row?.[column] ?? null) === null);
  if (missing === undefined) return Object.fromEntries(key.map((column) => [column, row[column]]));
  throw new HeraldError(
    "INVALID_OPTION",
    `A row has no "${missing}". Add it, or name the key's columns with { key }.`,
  );
}
