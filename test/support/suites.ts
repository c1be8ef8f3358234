// What the vitest configurations share.

/** These start whole programs: the CLI, both hosts and the examples. That takes too long for every `npm test`. */
export const SYSTEM_SUITES =
  "test/{{bridge,chaos,cli,conformance,examples,system}/**/*,simulation/mutations,simulation/postgres/model}.test.ts";

export const IN_NODE = {
  globalSetup: ["test/support/global-setup.ts"],
  // Files share a process, so that wrangler is imported and the Worker is bundled once for many.
  isolate: false,
  testTimeout: 60_000,
  hookTimeout: 60_000,
  expect: { poll: { timeout: 30_000, interval: 20 } },
};
