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

async function expectCaught(sabotage: string) {
  const trials = async () => {
    for (let seed = 1; seed <= 20; seed++) await differential({ seed, queries: 10, rounds: 25, sabotage });
  };
  await expect(trials()).rejects.toThrow(/missed a change|never was/);
}

test("the trial fails if an update is followed only to where the row is now", { timeout: 300_000 }, () =>
  expectCaught(rewritten("follow_notes", "coalesce(old_row, new_row), coalesce", "coalesce")),
);

// It takes several seeds to meet a plan in which this matters, so it is left to the long run.
if (process.env.SEEDS)
  test("the trial fails if routes reach through limits and aggregates", { timeout: 600_000 }, () =>
    expectCaught(rewritten("scan_equalities", "if is_scan or herald.passes_rows(node)", "if true")),
  );
