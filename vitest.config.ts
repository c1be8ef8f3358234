// `npm test`: the tests in Node, and those that run inside workerd under their own config.
import { defineConfig } from "vitest/config";
import { IN_NODE, SYSTEM_SUITES } from "./test/support/suites.ts";

export default defineConfig({
  test: {
    projects: [
      {
        test: {
          ...IN_NODE,
          name: "node",
          include: ["test/**/*.test.ts"],
          exclude: ["test/edge/**", "test/releases/**", SYSTEM_SUITES],
        },
      },
      "test/*/vitest.config.ts",
    ],
    maxWorkers: 3,
  },
});
