// The doctor's checks of watches: their triggers, their speed, and what dropped tables have left behind.
import type { Query } from "../../drivers/sql-driver.ts";
import { onlyRow } from "../database/log-reports.ts";
import { countTables, tableName, type Watch, watchLabel } from "../database/watches.ts";
import { counted, shellWord } from "../output/wording.ts";
import type { Finding } from "./finding.ts";

const check = "triggers";

export async function checkTriggers(query: Query, watches: Watch[]): Promise<Finding[]> {
  const { replica, unused } = await onlyRow<{ replica: boolean; unused: number }>(
    query,
    `select current_setting('session_replication_role') = 'replica' as replica,
       (select count(*)::int from herald.watch_functions where not used) as unused`,
  );
  const findings = watches.flatMap(findingsOf);
  if (replica && watches.length) {
    findings.push({
      check,
      status: "fail",
      message: "session_replication_role is replica, so this role's writes fire no trigger.",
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

/** A problem that ends in a statement carries its own fix. Watching the table again fixes the others. */
function findingsOf(watch: Watch): Finding[] {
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
