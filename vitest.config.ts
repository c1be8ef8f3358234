// Two kinds of test: those in Node, and those that run inside workerd under their own config.
import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    projects: [
      {
        test: {
          name: "node",
          include: ["test/**/*.test.ts"],
          exclude: ["test/edge/**", "test/releases/**"],
          globalSetup: ["test/support/global-setup.ts"],
          // Files share a process, so that wrangler is imported and the Worker is bundled once for many.
          isolate: false,
          testTimeout: 60_000,
          hookTimeout: 60_000,
          expect: { poll: { timeout: 30_000, interval: 20 } },
        },
      },
      "test/*/vitest.config.ts",
    ],
    maxWorkers: 3,
  },
});
