// Keeps the recorded runs of each comparison, and writes a suite's table and chart into the manual.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { drawChart } from "./chart.ts";
import { formatNumber, formatSpread } from "./format.ts";
import { median, type Result } from "./harness.ts";

const PAGE = new URL("../docs/performance.md", import.meta.url);

/** The runs of one comparison as one result: the median of their medians, and the spread of all their rounds. */
function merge(runs: Result[]): Result {
  const first = runs[0] as Result;
  const figures = first.figures.map(({ name }) => {
    const each = runs.flatMap((run) => run.figures.filter((figure) => figure.name === name));
    return {
      name,
      median: median(each.map((figure) => figure.median)),
      min: Math.min(...each.map(({ min }) => min)),
      max: Math.max(...each.map(({ max }) => max)),
    };
  });
  return { ...first, figures };
}

/** Each ratio between two contenders, from its lowest run to its highest. Targets stay out of the manual. */
function ratios(runs: Result[]): string[] {
  const { verdicts, figures } = runs[0] as Result;
  return verdicts.flatMap(({ subject, against }, index) => {
    const values = runs.map((run) => run.verdicts[index]?.value ?? Number.NaN);
    const range = new Set([Math.min(...values), Math.max(...values)].map(formatNumber));
    const who = subject === figures[0]?.name ? "" : `${subject}: `;
    return against ? [`${who}${[...range].join("–")}× ${against}`] : [];
  });
}

function table(comparisons: Result[][]): string {
  const rows = comparisons.map((runs) => {
    const { title, unit, rounds, figures } = merge(runs);
    const measured = figures.map((figure) => {
      const spread = rounds * runs.length > 1 ? ` (${formatSpread(figure)})` : "";
      return `${figure.name}: **${formatNumber(figure.median)}**${spread}`;
    });
    const method = `${unit}, ${runs.length}×${rounds}`;
    return `|${title}<br>*${method}*|${measured.join("<br>")}|${ratios(runs).join("<br>")}|`;
  });
  return ["|Work|Median (range)|Ratio|", "|---|---|---|", ...rows].join("\n");
}

/** With `again`, the result joins the recorded runs of its comparison. Otherwise it replaces them. */
export function save(suite: string, result: Result, again: boolean): void {
  const file = new URL(`${suite}/results.json`, import.meta.url);
  const recorded: Result[] = existsSync(file) ? JSON.parse(readFileSync(file, "utf8")) : [];
  const byTitle = new Map<string, Result[]>();
  for (const run of recorded) byTitle.set(run.title, [...(byTitle.get(run.title) ?? []), run]);
  byTitle.set(result.title, [...((again && byTitle.get(result.title)) || []), result]);
  const comparisons = [...byTitle.values()];
  writeFileSync(file, `${JSON.stringify(comparisons.flat(), null, 2)}\n`);

  mkdirSync(new URL("images/", PAGE), { recursive: true });
  writeFileSync(new URL(`images/bench-${suite}.svg`, PAGE), drawChart(comparisons.map(merge)));
  const [open, close] = [`<!-- results: ${suite} -->`, "<!-- end -->"];
  const page = readFileSync(PAGE, "utf8");
  const start = page.indexOf(open);
  if (start < 0)
    throw new Error(`docs/performance.md has no place for this suite. Add ${open} and ${close}.`);
  const section = `${open}\n![A chart of this table](images/bench-${suite}.svg)\n\n${table(comparisons)}\n`;
  writeFileSync(PAGE, page.slice(0, start) + section + page.slice(page.indexOf(close, start)));
}
