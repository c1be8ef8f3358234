import { expect, test } from "vitest";
import { levelsOff } from "./growth.ts";

test.for([
  ["a size that warms up and then rises and falls", (step) => Math.min(step, 15) * 10 + (step % 7) * 5, true],
  ["a leak that adds a third over the run", (step) => 180 + step, false],
  ["a size that could not be read", () => Number.NaN, false],
] as const)("the soak judges %s", ([, sizeAt, expected]) => {
  expect(levelsOff(Array.from({ length: 60 }, (_, step) => sizeAt(step)))).toBe(expected);
});
