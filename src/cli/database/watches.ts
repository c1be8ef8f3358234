// Reads the list of watched tables, and prints it.
import type { Query } from "../../drivers/sql-driver.ts";
import { paint, print, printTable } from "../output/terminal.ts";
import { counted } from "../output/wording.ts";

/** A row of `herald.watches`. */
export interface Watch {
  readonly schema: string;
  readonly table: string;
  readonly channel: string;
  readonly columns: string[] | null;
  readonly operations: string[];
  readonly condition: string | null;
  readonly durable: boolean;
  readonly enabled: boolean;
  readonly problems: string[];
  readonly name: string | null;
  readonly rows: boolean;
  readonly compiled: boolean;
  readonly function: string | null;
}

export async function readWatches(query: Query): Promise<Watch[]> {
  const rows = await query<{ watch: Watch }>(
    `select to_json(w) as watch from herald.watches w order by w.schema, w."table", w.name nulls first`,
  );
  return rows.map(({ watch }) => watch);
}

const quoted = (name: string): string =>
  /^[a-z_][a-z0-9_]*$/.test(name) ? name : `"${name.replaceAll('"', '""')}"`;

/** The table as one would write it in SQL. */
export const tableName = ({ schema, table }: Watch): string =>
  (schema === "public" ? [table] : [schema, table]).map(quoted).join(".");

/** The table, and the watch's name if it has one. */
export const watchLabel = (watch: Watch): string =>
  watch.name === null ? tableName(watch) : `${tableName(watch)} (${watch.name})`;

/** Such as "2 tables". One table may have several watches. */
export const countTables = (watches: Watch[]): string =>
  counted(new Set(watches.map(tableName)).size, "table");

export function printWatches(watches: Watch[], indent: string = ""): void {
  printTable(
    ["TABLE", "CHANNEL", "MODE", "OPERATIONS", "COLUMNS", "CONDITION"],
    watches.map((watch) => [
      watchLabel(watch),
      watch.channel,
      watch.rows ? "rows" : watch.durable ? "durable" : "notify",
      watch.operations.length === 4 ? "all" : watch.operations.join(","),
      watch.columns ? watch.columns.join(",") || "key only" : "all",
      watch.condition ?? "-",
    ]),
    indent,
  );
  for (const watch of watches) {
    for (const problem of watch.problems) print(indent + paint("yellow", `${watchLabel(watch)}: ${problem}`));
  }
}
