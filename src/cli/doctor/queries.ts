// The doctor's checks of live queries: whether they work, whether anyone keeps them up to date, and what they cost.
import type { Query } from "../../drivers/sql-driver.ts";
import { onlyRow } from "../database/log-reports.ts";
import { costOf, type LiveQuery, missingIndexes } from "../database/queries.ts";
import { counted } from "../output/wording.ts";
import type { Finding } from "./finding.ts";

const check = "queries";

/** A failure that is older than this has been dealt with, or has not come again. */
const RECENT_MS = 3_600_000;

export async function checkQueries(query: Query, queries: LiveQuery[]): Promise<Finding[]> {
  const findings = queries.flatMap(findingsOf);
  const open = queries.reduce((sum, one) => sum + one.open_channels, 0);
  const { working } = await onlyRow<{ working: boolean }>(
    query,
    "select herald.leader_pid('queries') is not null as working",
  );
  if (open && !working) {
    findings.push({
      check,
      status: "warn",
      message: `No reader keeps the ${counted(open, "open channel")} of live queries up to date.`,
      fix: "Start a gateway or a bridge of pgherald 0.2.0 or later, with --durable.",
    });
  }
  return findings;
}

function findingsOf(one: LiveQuery): Finding[] {
  const { channel, problem, last_failure: failure } = one;
  if (problem) {
    const fix = "Undo the migration, or define the query again: pgherald query <file>";
    return [{ check, status: "fail", message: `${channel} no longer works: ${problem}`, fix }];
  }
  const routes = one.tables.map((table) => ` A change to ${table.table} ${costOf(table)}.`).join("");
  const message = `${channel} has ${counted(one.open_channels, "open channel")}.${routes}`;
  const indexes = missingIndexes(one);
  const findings: Finding[] = [
    indexes.length
      ? { check, status: "warn", message, fix: `To spare it whole-table scans, run: ${indexes.join(" ")}` }
      : { check, status: "ok", message },
  ];
  if (failure && Date.now() - Date.parse(one.last_failure_at ?? "") < RECENT_MS)
    findings.push({ check, status: "warn", message: `A channel of ${channel} was closed. ${failure}` });
  return findings;
}
