// The simulation must be able to fail. With the fix of a known bug taken out, some seed finds that bug.
import { expect, test } from "vitest";
import { MUTATIONS } from "./mutations.ts";
import { simulate } from "./simulate.ts";

test.for(Object.entries(MUTATIONS))("a seed finds %s", { timeout: 300_000 }, async ([name, { causes }]) => {
  const { exitCode, output } = await simulate("--mutation", name, "--seeds", "5000");

  const failures = [...output.matchAll(/^FAIL seed \d+, \w+: (.*)/gm)].map(([, failure]) => failure);
  expect(failures.at(-1), output).toMatch(causes);
  expect(exitCode).toBe(1);
});
