// `npm run check:awkward`: the durable, group and trigger suites again, on clusters that are not the default one.
import { defineConfig } from "vitest/config";
import { AWKWARD_RUNS } from "./databases.ts";

export default defineConfig({
  test: {
    projects: Object.entries(AWKWARD_RUNS).map(([name, { cluster, include }]) => ({
      test: {
        name,
        include,
        // These start clusters of their own, so they would only repeat `npm test`.
        exclude: ["test/log/restore.test.ts", "test/consumers/crash.test.ts"],
        provide: { cluster },
        globalSetup: ["test/support/global-setup.ts"],
        isolate: false,
        testTimeout: 60_000,
        hookTimeout: 60_000,
        expect: { poll: { timeout: 15_000, interval: 20 } },
      },
    })),
    maxWorkers: 3,
  },
});
