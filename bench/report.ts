// Keeps the latest result of each comparison, and writes a suite's table and chart into the manual.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { drawChart } from "./chart.ts";
import { formatNumber, formatSpread, formatVerdict } from "./format.ts";
import type { Result } from "./harness.ts";

const PAGE = new URL("../docs/performance.md", import.meta.url);

function table(results: Result[]): string {
  const rows = results.map(({ title, unit, rounds, figures, verdicts }) => {
    const measured = figures.map((figure) => {
      const spread = rounds > 1 ? ` (${formatSpread(figure)})` : "";
      return `${figure.name}: **${formatNumber(figure.median)}**${spread}`;
    });
    const judged = verdicts.map((verdict) => formatVerdict(verdict, unit).replace("MISSED", "**missed**"));
    return `| ${title}<br>*${unit}, ${rounds} round${rounds > 1 ? "s" : ""}* | ${measured.join("<br>")} | ${judged.join("<br>")} |`;
  });
  return ["| Work | Median (lowest to highest) | Verdict |", "|---|---|---|", ...rows].join("\n");
}

export function save(suite: string, result: Result): void {
  const file = new URL(`${suite}/results.json`, import.meta.url);
  const results: Result[] = existsSync(file) ? JSON.parse(readFileSync(file, "utf8")) : [];
  const index = results.findIndex(({ title }) => title === result.title);
  results[index < 0 ? results.length : index] = result;
  writeFileSync(file, `${JSON.stringify(results, null, 2)}\n`);

  mkdirSync(new URL("images/", PAGE), { recursive: true });
  writeFileSync(new URL(`images/bench-${suite}.svg`, PAGE), drawChart(results));
  const [open, close] = [`<!-- results: ${suite} -->`, "<!-- end -->"];
  const page = readFileSync(PAGE, "utf8");
  const start = page.indexOf(open);
  if (start < 0)
    throw new Error(`docs/performance.md has no place for this suite. Add ${open} and ${close}.`);
  const section = `${open}\n![The medians of the table below, as bars](images/bench-${suite}.svg)\n\n${table(results)}\n`;
  writeFileSync(PAGE, page.slice(0, start) + section + page.slice(page.indexOf(close, start)));
}
