// Prints, as JSON, all that some seeds have done to the model of Postgres and what it answered.
import { loadSimulation } from "../loader.ts";

/** After the first seeds, only one that sends a new kind of statement is printed. */
const FIRST_SEEDS = 25;
const MAX_SEEDS = 2000;

const runTrial = await loadSimulation();
let unsent = Object.keys((await import("./statements.ts")).TABLE_STATEMENTS);
const transcripts: Record<number, unknown> = {};
for (let seed = 1; seed <= FIRST_SEEDS || (unsent.length && seed <= MAX_SEEDS); seed++) {
  // Real Postgres ends a page of so few bytes only at the number of rows that it was asked for.
  const pageSizes = { messages: Infinity, rows: Infinity };
  // Rooms go by the clock, so their model has a test of its own.
  const { transcript } = await runTrial(seed, { pageSizes, lockedTurns: 0, guests: 0 });
  const left = unsent.filter(
    (piece) => !transcript.some((step) => "text" in step && step.text.includes(piece)),
  );
  if (seed <= FIRST_SEEDS || left.length < unsent.length) transcripts[seed] = transcript;
  unsent = left;
}
console.log(JSON.stringify(transcripts));
