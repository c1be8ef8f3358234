// Reads the list of live queries, and prints it.
import type { Query } from "../../drivers/sql-driver.ts";
import { paint, print, printTable, safe } from "../output/terminal.ts";
import { counted, formatDuration } from "../output/wording.ts";
import { onlyRow } from "./log-reports.ts";

/** How a change to one table reaches a query's rows. */
export interface TableRoute {
  readonly table: string;
  readonly route: "keys" | "keys in every channel" | "channels" | "every channel";
  /** Whether a function reads the table, so that no plan shows it. */
  readonly hidden: boolean;
  readonly lookups: string[];
  /** Statements that would make it cheaper. */
  readonly indexes: string[];
}

/** A row of `herald.queries`. */
export interface LiveQuery {
  readonly channel: string;
  readonly sql: string;
  readonly key: string[];
  readonly role: string | null;
  readonly every: string | null;
  readonly problem: string | null;
  readonly columns: { name: string; type: string; nullable: boolean }[] | null;
  readonly value_types: string[] | null;
  readonly tables: TableRoute[];
  readonly open_channels: number;
  readonly kept_rows: number;
  readonly turns: number;
  readonly work_ms: number;
  readonly waiting_changes: number;
  readonly last_failure: string | null;
  readonly last_failure_at: string | null;
}

/** A standby cannot read the queries' state, and so lists none. */
export async function readQueries(query: Query): Promise<LiveQuery[]> {
  const { standby, mayRefresh } = await onlyRow<{ standby: boolean; mayRefresh: boolean }>(
    query,
    `select pg_is_in_recovery() as standby,
       herald.has_right('listen') and current_setting('transaction_read_only') = 'off' as "mayRefresh"`,
  );
  if (standby) return [];
  // With no reader running, nobody has yet compiled the queries that the last migration changed.
  if (mayRefresh) await query("select herald.refresh_query(name) from herald.query_definitions");
  const rows = await query<{ one: LiveQuery }>(
    'select to_json(q) as one from herald.queries q order by channel collate "C"',
  );
  return rows.map(({ one }) => one);
}

const COSTS: Record<TableRoute["route"], string> = {
  keys: "reads its keys again",
  "keys in every channel": "reads its keys again in every open channel",
  channels: "runs its channels again",
  "every channel": "runs every open channel again",
};

/** What a change to the table costs, as the end of a sentence. */
export const costOf = ({ route, hidden, lookups }: TableRoute): string =>
  COSTS[route] +
  (hidden ? ", as a function reads it" : "") +
  (lookups.length ? `, found through ${lookups.join(", ")}` : "");

export const missingIndexes = ({ tables }: LiveQuery): string[] => [
  ...new Set(tables.flatMap(({ indexes }) => indexes.map((index) => `${index};`))),
];

export function printQueries(queries: LiveQuery[], indent: string = ""): void {
  for (const one of queries) {
    const { channel, role, every, turns, open_channels: open } = one;
    const facts = [
      role && `as ${role}`,
      every && `every ${every}`,
      `${counted(open, "open channel")} with ${counted(one.kept_rows, "row")}`,
      one.work_ms && `${formatDuration(one.work_ms / turns)} a turn`,
      one.waiting_changes && `${counted(one.waiting_changes, "change")} waiting`,
    ];
    print(`${indent}${paint("bold", channel)}: ${safe(facts.filter(Boolean).join(", "))}`);
    const rows = one.tables.map((table) => [table.table, costOf(table), table.indexes.join("; ") || "-"]);
    if (rows.length) printTable(["TABLE", "A CHANGE", "WOULD HELP"], rows, `${indent}  `);
    const fault =
      one.problem ?? (one.last_failure && `Failed at ${one.last_failure_at}. ${one.last_failure}`);
    if (fault) print(`${indent}  ${paint("yellow", fault)}`);
  }
}
