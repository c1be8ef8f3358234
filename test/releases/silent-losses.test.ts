// Chaos must be able to fail. The first release has silent losses that were mended later, and chaos finds each of them.
import { expect, test } from "vitest";
import { runTrial } from "../chaos/trial.ts";

// A seed fixes the faults and not the races, so a run can miss its moment and is then tried again.
test.for([
  ["restore Postgres, quiet", "durable", /^edge client.*: hidden rewind/],
  ["empty the log", "durable", /^group: loss/],
  ["promote a standby", "durable", /^group: wrong key/],
  ["restore the Hubs", "notify", /^edge client.*: loss/],
] as const)(
  "chaos fails d1a17dc on the fault %j",
  { retry: 4 },
  async ([kind, mode, violation], { task }) => {
    const seed = 1 + (task.result?.retryCount ?? 0);

    const { failures } = await runTrial({
      release: "d1a17dc",
      mode,
      seed,
      kinds: [kind],
      faults: 3,
      healingMs: 4000,
    });

    expect(failures).toContainEqual(expect.stringMatching(violation));
  },
);
