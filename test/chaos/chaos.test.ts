import { test } from "vitest";
import { faultsOf } from "./faults.ts";
import { runTrial } from "./trial.ts";

test.concurrent.for([
  ["with NOTIFY, every fault leaves a gap wherever it loses a message", "notify"],
  ["in durable mode, only a rewind causes a gap, and nothing is lost without one", "durable"],
] as const)("%s", { timeout: 300_000 }, async ([, mode], { expect }) => {
  const kinds = Object.keys(faultsOf({ mode }));

  const outcome = await runTrial({ mode, seed: 1, kinds, faults: kinds.length });

  expect(outcome.failures, outcome.journal.join("\n")).toEqual([]);
  expect(Object.keys(outcome.faults).sort()).toEqual(kinds.toSorted());
  expect(Object.keys(outcome.gaps)).toContain(mode === "notify" ? "reconnect" : "expired");
});
