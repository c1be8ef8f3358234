// Reads the watches, queries and rules for the inspector, with the doctor's findings on them.
import type { Query } from "../../drivers/sql-driver.ts";
import { onlyRow } from "../database/log-reports.ts";
import { costOf, type LiveQuery, readQueries } from "../database/queries.ts";
import { readRules } from "../database/rules.ts";
import { readWatches, type Watch, watchLabel } from "../database/watches.ts";
import type { Finding } from "../doctor/finding.ts";
import { checkSchema } from "../doctor/schema.ts";
import { type Catalog, patternOf } from "../explain/sources.ts";
import { counted } from "../output/wording.ts";
import type { Setup, SourceReport } from "./reports.ts";

const OPEN_NAMES = 24;

/** Runs each statement once, since the doctor's checks read the same lists as the page shows. */
function remembering(query: Query): Query {
  const results = new Map<string, Promise<unknown[]>>();
  return <Row>(text: string, params?: readonly (string | null)[]) => {
    const key = JSON.stringify([text, params]);
    if (!results.has(key)) results.set(key, query(text, params));
    return results.get(key) as Promise<Row[]>;
  };
}

const factsOf = (facts: Record<string, string | null | undefined>): SourceReport["facts"] =>
  Object.entries(facts).flatMap(([name, value]) => (value ? [[name, value] as const] : []));

function watchReport(watch: Watch, work: SourceReport["work"]): SourceReport {
  return {
    template: watch.channel,
    pattern: patternOf(watch.channel),
    kind: watch.rows ? "rows" : watch.durable ? "durable" : "notify",
    from: watchLabel(watch),
    problems: watch.problems,
    facts: factsOf({
      Operations: watch.operations.join(", "),
      Columns: watch.columns ? watch.columns.join(", ") || "only the key" : "all",
      Condition: watch.condition,
      Time: work ? null : "Postgres times triggers only while track_functions is set to 'pl'.",
    }),
    routes: [],
    work,
  };
}

function queryReport(one: LiveQuery, names: readonly string[]): SourceReport {
  return {
    template: one.channel,
    pattern: patternOf(one.channel),
    kind: "query",
    from: one.tables.map(({ table }) => table).join(", "),
    problems: one.problem ? [one.problem] : [],
    facts: factsOf({
      Key: one.key.join(", "),
      Role: one.role,
      Every: one.every,
      Kept: counted(one.kept_rows, "row"),
      Waiting: one.waiting_changes ? counted(one.waiting_changes, "change") : null,
      "Last failure": one.last_failure && `${one.last_failure} (${one.last_failure_at})`,
    }),
    sql: one.sql,
    routes: one.tables.map((table) => ({ table: table.table, cost: costOf(table), indexes: table.indexes })),
    open: { count: one.open_channels, names },
    work: { ms: one.work_ms, times: one.turns },
  };
}

/** By the queries' templates. Only the schema's owner may see the names. */
async function readOpenChannels(query: Query): Promise<Map<string, string[]>> {
  const { may } = await onlyRow<{ may: boolean }>(
    query,
    `select has_table_privilege('herald.query_channels', 'select')
       and has_table_privilege('herald.query_states', 'select') as may`,
  );
  if (!may) return new Map();
  const rows = await query<{ template: string; names: string[] }>(
    `select definition ->> 'channel' as template, to_json(array(
       select channel from herald.query_channels where state_id = s.id order by used_at desc limit ${OPEN_NAMES}
     )) as names
     from herald.query_definitions join herald.query_states as s using (name)`,
  );
  return new Map(rows.map(({ template, names }) => [template, names]));
}

async function readTriggerTimes(query: Query): Promise<Map<string | null, SourceReport["work"]>> {
  const rows = await query<{ name: string; ms: number; times: number }>(
    `select reporter::text as name, total_time as ms, calls::float8 as times
     from herald.watch_functions join pg_stat_user_functions on funcid = reporter`,
  );
  return new Map(rows.map(({ name, ...work }) => [name, work]));
}

export async function readSetup(given: Query): Promise<{ setup: Setup; catalog: Catalog | undefined }> {
  const query = remembering(given);
  const { database } = await onlyRow<{ database: string }>(
    query,
    "select current_database()::text as database",
  );
  const findings: Finding[] = [];
  await checkSchema(query, false, (finding) => findings.push(finding));
  const isInstalled = findings[0]?.status === "ok";
  const faults = findings.filter(({ status }) => status === "warn" || status === "fail");
  const base = { database, isInstalled, findings: faults };
  if (!isInstalled) return { setup: { ...base, sources: [], rules: [] }, catalog: undefined };

  const catalog = { watches: await readWatches(query), queries: await readQueries(query) };
  const [open, times] = [await readOpenChannels(query), await readTriggerTimes(query)];
  const sources = [
    ...catalog.queries.map((one) => queryReport(one, open.get(one.channel) ?? [])),
    ...catalog.watches.map((watch) => watchReport(watch, times.get(watch.function))),
  ];
  return { setup: { ...base, sources, rules: await readRules(query) }, catalog };
}
