// Chaos must be able to fail. The first release has silent losses that were mended later, and chaos finds each of them.
import { expect, test } from "vitest";
import { runTrial } from "../chaos/trial.ts";

test.for([
  ["restore Postgres, quiet", "durable", /^edge client.*: hidden rewind/],
  ["empty the log", "durable", /^group: loss/],
  ["promote a standby", "durable", /^group: wrong key/],
  ["restore the Hubs", "notify", /^edge client.*: loss/],
] as const)("chaos fails d1a17dc on the fault %j", async ([kind, mode, violation]) => {
  const { failures } = await runTrial({
    release: "d1a17dc",
    mode,
    seed: 1,
    kinds: [kind],
    faults: 1,
    unhurried: true,
    healingMs: 4000,
  });

  expect(failures).toContainEqual(expect.stringMatching(violation));
});
