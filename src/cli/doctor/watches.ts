// The doctor's checks of watches: their triggers, their rows, their speed, and what dropped tables have left behind.
import { messageOf } from "../../core/errors.ts";
import type { Query } from "../../drivers/sql-driver.ts";
import { onlyRow } from "../database/log-reports.ts";
import { countTables, tableName, type Watch, watchLabel } from "../database/watches.ts";
import { counted, shellWord } from "../output/wording.ts";
import type { Finding } from "./finding.ts";

const check = "triggers";

const LOCK_NOT_AVAILABLE = "55P03";
/** The largest table, in Postgres' pages of 8 KiB, that a trial load may scan. */
const MAX_SCANNED_PAGES = 4096;

export async function checkTriggers(query: Query, watches: Watch[]): Promise<Finding[]> {
  const { replica, unused } = await onlyRow<{ replica: boolean; unused: number }>(
    query,
    `select current_setting('session_replication_role') = 'replica' as replica,
       (select count(*)::int from herald.watch_functions where not used) as unused`,
  );
  const findings = watches.flatMap(findingsOfWatch);
  findings.push(...(await tryLoads(query, watches)));
  if (replica && watches.some(({ rows }) => !rows)) {
    findings.push({
      check,
      status: "fail",
      message:
        "session_replication_role is replica, so this role's writes are reported only by watches with rows.",
      fix: "Reset session_replication_role for the role or the database.",
    });
  }
  if (unused) {
    findings.push({
      check,
      status: "warn",
      message: `Dropped tables have left ${counted(unused, "trigger function")} behind, which can block DROP ROLE.`,
      fix: "As the role that owned those tables, run: select herald.drop_unused_functions();",
    });
  }
  if (findings.length) return findings;
  if (!watches.length)
    return [{ check, status: "skip", message: "No table is watched, so no row changes are published." }];
  return [{ check, status: "ok", message: `${countTables(watches)} watched, with every trigger enabled.` }];
}

/** Reads two one-row pages of each watch with rows, if this role may. A load that would scan a large table is left out. */
async function tryLoads(query: Query, watches: Watch[]): Promise<Finding[]> {
  const loadable = watches.filter(({ rows }) => rows);
  if (!loadable.length) return [];
  const samples = await query<{ template: string; channel: string; large: boolean }>(
    `select (watch).channel as template, herald.sample_channel(watch) as channel,
       (select sum(relpages) > $1 from pg_class where oid in (select herald.table_tree((watch).root))) as large
     from herald.rows_watches() where (select herald.has_right('listen'))`,
    [String(MAX_SCANNED_PAGES)],
  );
  const byTemplate = new Map(samples.map((sample) => [sample.template, sample]));
  const findings: Finding[] = [];
  for (const watch of loadable) {
    const sample = byTemplate.get(watch.channel);
    if (!sample || (sample.large && watch.problems.some((text) => text.startsWith("No index")))) continue;
    try {
      await query(
        `select (select row_count from herald.read_rows($1, first.next, 1) where first.next is not null)
         from herald.read_rows($1, null, 1) as first`,
        [sample.channel],
      );
    } catch (error) {
      const { code, hint } = error as { code?: string; hint?: string };
      const isBusy = code === LOCK_NOT_AVAILABLE;
      findings.push({
        check,
        status: isBusy ? "warn" : "fail",
        message: `${watchLabel(watch)}: a load of its rows failed. ${hint ?? messageOf(error)}`,
        fix: isBusy ? "Try again when the table is free." : loadFix(watch, hint),
      });
    }
  }
  return findings;
}

/** Postgres' own message may quote a hidden row, so herald.read_rows gives only the code of an error in a condition. */
const loadFix = (watch: Watch, hint: string | undefined): string =>
  watch.condition !== null && hint?.includes("SQLSTATE")
    ? `Its condition may raise that error, or name an enum label that is gone. Correct it in this command, and run it: ${watchCommand(watch)}`
    : "Mend that, and open the live rows again.";

/** A problem that ends in a statement carries its own fix. Watching the table again fixes the others. */
export function findingsOfWatch(watch: Watch): Finding[] {
  const findings: Finding[] = [];
  const others: string[] = [];
  for (const problem of watch.problems) {
    const [, message, fix] = /^(.*?\.) ((?:Run|As |To allow|Add |Use |List ).*)$/s.exec(problem) ?? [];
    if (fix) findings.push({ check, status: "warn", message: `${watchLabel(watch)}: ${message}`, fix });
    else others.push(problem);
  }
  if (others.length) {
    findings.unshift({
      check,
      status: watch.enabled ? "warn" : "fail",
      message: `${watchLabel(watch)}: ${others.join(" ")}`,
      fix: others.some((problem) => problem.startsWith("The column "))
        ? `Put the table's present column names into this command, and run it: ${watchCommand(watch)}`
        : `Watch it again to recreate its triggers: ${watchCommand(watch)}`,
    });
  }
  return findings;
}

/** The command that makes the same watch. */
function watchCommand(watch: Watch): string {
  const flags = {
    "--name": watch.name,
    "--channel": watch.channel === tableName(watch) ? null : watch.channel,
    "--columns": watch.columns && (watch.columns.join(",") || "{}"),
    "--operations": watch.operations.length === 4 ? null : watch.operations.join(","),
    "--condition": watch.condition,
  };
  const words = Object.entries(flags).flatMap(([flag, value]) => (value === null ? [] : [flag, value]));
  const mode = watch.rows ? ["--rows"] : watch.durable ? ["--durable"] : [];
  return ["pgherald", "watch", tableName(watch), ...words, ...mode].map(shellWord).join(" ");
}
