import { test } from "vitest";
import { faultsOf } from "./faults.ts";
import { runTrial } from "./trial.ts";

test.concurrent.for([
  ["with NOTIFY, every fault leaves a gap wherever it loses a message", "notify"],
  ["in durable mode, no fault loses, repeats or reorders a message", "durable"],
] as const)("%s", { timeout: 300_000 }, async ([, mode], { expect }) => {
  const kinds = Object.keys(faultsOf({ direct: false }));

  const outcome = await runTrial({ mode, seed: 1, kinds, faults: kinds.length });

  expect(outcome.failures, outcome.journal.join("\n")).toEqual([]);
  expect(Object.keys(outcome.faults).sort()).toEqual(kinds.toSorted());
  expect(Object.keys(outcome.gaps).length > 0).toBe(mode === "notify");
});
