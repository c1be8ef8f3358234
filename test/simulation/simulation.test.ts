import { expect, test } from "vitest";
import { simulate } from "./simulate.ts";

test("no reader loses a message in silence or shows wrong rows, in 300 seeds", {
  timeout: 180_000,
}, async () => {
  const { exitCode, output } = await simulate("--seeds", "300");

  expect(output).toMatch(/^No violation in 300 seeds/);
  expect(exitCode).toBe(0);
});

test("a seed does exactly the same each time, whichever seeds ran before it", async () => {
  const journalsFrom = async (first) => {
    const { output } = await simulate("--seed", `${first}`, "--seeds", `${31 - first}`, "--journal");
    return output.slice(output.indexOf("Seed 11:"), output.lastIndexOf(" seeds: ")).split("\n").slice(0, -1);
  };

  const [once, again] = [await journalsFrom(1), await journalsFrom(11)];

  expect(once.filter((line) => line.includes("FAULT")).length).toBeGreaterThan(20);
  expect(again).toEqual(once);
});
