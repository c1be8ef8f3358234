// Set SEED to start elsewhere, and SEEDS to run more. PG_BIN chooses the server.
import { expect, test } from "vitest";
import { differential } from "../queries/differential.ts";

const FIRST_SEED = Number(process.env.SEED ?? 1);
const seeds = Array.from({ length: Number(process.env.SEEDS ?? 3) }, (_, n) => FIRST_SEED + n);

test.each(seeds)(
  "random queries show only real states, in order, and end right (seed %i)",
  async (seed) => {
    const { states, routes } = await differential({ seed, queries: 10, rounds: 25 });
    expect(states).toBeGreaterThan(25);
    if (process.env.SEEDS) console.log(`seed ${seed}: ${states} states; routes: ${routes.sort().join(", ")}`);
  },
  180_000,
);

const rewritten = (signature, before, after) => `do $$ begin
  assert strpos(pg_get_functiondef('herald.${signature}'::regproc), $a$${before}$a$) > 0;
  execute replace(pg_get_functiondef('herald.${signature}'::regproc), $a$${before}$a$, $a$${after}$a$);
end $$`;

test.each([
  [
    "a row below a limit or an aggregate needs what its parent needs",
    rewritten("scan_equalities", "if is_scan or herald.passes_rows(node)", "if true"),
  ],
  [
    "an update is followed only to where the row is now",
    rewritten("follow_notes", "coalesce(old_row, new_row), coalesce", "coalesce"),
  ],
])(
  "the trial fails if %s",
  async (_, sabotage) => {
    const trials = async () => {
      for (let seed = 1; seed <= 12; seed++) await differential({ seed, queries: 10, rounds: 25, sabotage });
    };
    await expect(trials()).rejects.toThrow(/missed a change|never was/);
  },
  300_000,
);
