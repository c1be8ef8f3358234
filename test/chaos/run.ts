// `npm run chaos`: runs seeded trials, prints what was done and seen, and exits with 1 if the promise broke.
import { mkdtempSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Command, InvalidArgumentError, Option } from "commander";
import { faultsOf } from "./faults.ts";
import { type Counts, count, runTrial } from "./trial.ts";
import type { Mode } from "./writers.ts";

const wholeNumber = (min: number) => (text: string) => {
  if (/^\d{1,9}$/.test(text.trim()) && Number(text) >= min) return Number(text);
  throw new InvalidArgumentError(`Use a whole number of at least ${min}.`);
};

const command = new Command("npm run chaos --")
  .description("Breaks the whole system again and again, and checks what each listener saw.")
  .option("--seed <number>", "the first seed", wholeNumber(0), 1)
  .option("--seeds <count>", "how many seeds to run, counting up", wholeNumber(1), 1)
  .option(
    "--faults <count>",
    "faults for each seed in each mode; 100 take about a minute",
    wholeNumber(1),
    100,
  )
  .addOption(
    new Option("--mode <mode>", "what to run").choices(["notify", "durable", "both"]).default("both"),
  )
  .option("--only <words...>", "use only the faults whose names hold one of these")
  .option("--direct", "let the Hub listen to Postgres itself, with no bridges")
  .option("--journal", "keep the journal of a trial that passes, too")
  .exitOverride(({ exitCode }) => process.exit(exitCode && 2))
  .parse();
const options = command.opts<{
  seed: number;
  seeds: number;
  faults: number;
  mode: Mode | "both";
  only?: string[];
  direct?: boolean;
  journal?: boolean;
}>();

const allKinds = Object.keys(faultsOf(options));
const kinds = allKinds.filter((name) => options.only?.some((word) => name.includes(word)) ?? true);
if (kinds.length === 0) command.error(`--only matches no fault. There are: ${allKinds.join("; ")}.`);

const modes: Mode[] = options.mode === "both" ? ["notify", "durable"] : [options.mode];
const SECTIONS = ["faults", "messages", "gaps"] as const;
const totals = modes.map((mode) => ({
  mode,
  faults: {} as Counts,
  messages: {} as Counts,
  gaps: {} as Counts,
}));
const sum = (counts: Counts): number => Object.values(counts).reduce((a, b) => a + b, 0);
const cell = (value: number | string = 0): string => value.toLocaleString("en").padStart(12);
let failed = 0;

// Exiting, unlike dying of the signal, stops the servers.
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(130));

for (let seed = options.seed; seed < options.seed + options.seeds; seed++) {
  for (const total of totals) {
    const { mode } = total;
    const startedAt = performance.now();
    const outcome = await runTrial({ mode, seed, kinds, faults: options.faults, direct: options.direct });
    for (const section of SECTIONS) {
      for (const [name, amount] of Object.entries(outcome[section])) count(total[section], name, amount);
    }
    const { failures, faults, messages, gaps, journal } = outcome;
    console.log(
      `${failures.length ? "FAIL" : "ok  "} seed ${seed}, ${mode}: ${sum(faults)} faults, ${messages.committed} ` +
        `messages, ${sum(gaps)} gaps, ${Math.round((performance.now() - startedAt) / 1000)} s`,
    );
    for (const failure of failures) console.log(`  ${failure}`);
    if (failures.length || options.journal) {
      const file = join(mkdtempSync(join(tmpdir(), "pgherald-chaos-")), `${mode}-${seed}.log`);
      writeFileSync(file, `${journal.join("\n")}\n`);
      console.log(`  Journal: ${file}`);
      const given = process.argv.slice(2).map((word) => (word.includes(" ") ? `"${word}"` : word));
      console.log(
        `  Again: npm run chaos -- ${[...given, `--seed ${seed} --seeds 1 --mode ${mode}`].join(" ")}`,
      );
    }
    if (failures.length) failed++;
  }
}

for (const section of SECTIONS) {
  const row = (name: string, cells: string[]): void => console.log(name.padEnd(34) + cells.join(""));
  console.log();
  row(section.toUpperCase(), modes.map(cell));
  const names = [...new Set(totals.flatMap((total) => Object.keys(total[section])))];
  for (const name of section === "messages" ? names : names.sort()) {
    row(
      `  ${name}`,
      totals.map((total) => cell(total[section][name])),
    );
  }
  if (section !== "messages")
    row(
      "  in all",
      totals.map((total) => cell(sum(total[section]))),
    );
}
const trials = options.seeds * modes.length;
console.log(
  failed ? `\n${failed} of ${trials} trials FAILED.` : `\nNo violation in ${trials} of ${trials} trials.`,
);
process.exitCode = failed ? 1 : 0;
