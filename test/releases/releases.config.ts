// `npm run check:releases`. These tests need git history, so `npm test` leaves them out.
import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: ["test/releases/*.test.ts"],
    globalSetup: ["test/support/global-setup.ts", "test/releases/build-releases.ts"],
    testTimeout: 120_000,
    hookTimeout: 60_000,
    expect: { poll: { timeout: 20_000, interval: 20 } },
    maxWorkers: 2,
  },
});
