// `npm run check:awkward`: the durable, group and trigger suites again, on clusters that are not the default one.
import { defineConfig } from "vitest/config";
import { IN_NODE } from "../support/suites.ts";
import { AWKWARD_RUNS } from "./databases.ts";

export default defineConfig({
  test: {
    projects: Object.entries(AWKWARD_RUNS).map(([name, { cluster, include }]) => ({
      test: {
        ...IN_NODE,
        name,
        include,
        // These start clusters of their own, so they would only repeat `npm test`.
        exclude: ["test/log/restore.test.ts", "test/consumers/crash.test.ts"],
        provide: { cluster },
      },
    })),
    maxWorkers: 3,
  },
});
