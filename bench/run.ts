// `npm run bench`: runs the suites, prints each comparison, and with --save records it for the manual.
import { existsSync, readdirSync } from "node:fs";
import { Command, InvalidArgumentError } from "commander";
import { formatNumber, formatSpread, formatVerdict } from "./format.ts";
import { type Bench, measure, type Result, type Suite } from "./harness.ts";
import { save } from "./report.ts";

const entryOf = (suite: string): URL => new URL(`${suite}/index.ts`, import.meta.url);
const suites = readdirSync(import.meta.dirname).filter((name) => existsSync(entryOf(name)));

function wholeNumber(text: string): number {
  if (!/^[1-9]\d*$/.test(text)) throw new InvalidArgumentError("Use a whole number from 1.");
  return Number(text);
}

const command = new Command("npm run bench --")
  .argument("[suite...]", `any of ${suites.join(", ")}`, suites)
  .option("--only <text>", "only the comparisons whose title has this text", "")
  .option("--rounds <number>", "how often each contender runs", wholeNumber, 5)
  .option("--quick", "one round at small sizes, to see that it works")
  .option("--save", "write the figures and charts into docs/performance.md")
  .option("--again", "with --save: add this run to the recorded ones, so that ratios show their range")
  .parse();
const options = command.opts<{ only: string; rounds: number; quick?: true; save?: true; again?: true }>();
const chosen: string[] = command.processedArgs[0];
for (const name of chosen)
  if (!suites.includes(name)) command.error(`No suite ${name}. Use ${suites.join(", ")}.`);
if (options.save && (options.quick || options.rounds < 3))
  command.error("--save needs a full run of 3 rounds or more.");

function print({ title, unit, figures, verdicts }: Result): void {
  console.log(`\n${title} (${unit})`);
  const width = Math.max(...figures.map(({ name }) => name.length));
  for (const figure of figures) {
    console.log(
      `  ${figure.name.padEnd(width)} ${formatNumber(figure.median).padStart(12)}  (${formatSpread(figure)})`,
    );
  }
  for (const verdict of verdicts) console.log(`  → ${formatVerdict(verdict, unit)}`);
}

for (const name of chosen) {
  const bench: Bench = {
    quick: options.quick ?? false,
    wants: (title) => title.toLowerCase().includes(options.only.toLowerCase()),
    async compare(comparison) {
      if (!bench.wants(comparison.title)) return;
      const result = await measure(comparison, options.quick ? 1 : options.rounds);
      print(result);
      if (options.save) save(name, result, !!options.again);
    },
  };
  const suite: Suite = (await import(entryOf(name).href)).default;
  await suite(bench);
}
