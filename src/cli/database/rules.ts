// Reads the list of access rules, and prints it.
import type { Query } from "../../drivers/sql-driver.ts";
import { paint, print, printTable, safe } from "../output/terminal.ts";

/** A row of `herald.rules`. */
export interface Rule {
  readonly template: string;
  readonly function: string;
  /** The owner of a `security definer` function. Any other is called as the gateway's role. */
  readonly runsAs: string | null;
  readonly problem: string | null;
}

export const readRules = (query: Query): Promise<Rule[]> =>
  query<Rule>(`select template, function, runs_as::text as "runsAs", problem from herald.rules order by 1`);

export function printRules(rules: Rule[], indent: string): void {
  printTable(
    ["TEMPLATE", "FUNCTION", "DEFINER"],
    rules.map((rule) => [rule.template, rule.function, rule.runsAs ?? "-"]),
    indent,
  );
  for (const { template, problem } of rules)
    if (problem) print(indent + paint("yellow", safe(`${template}: ${problem}`)));
}
