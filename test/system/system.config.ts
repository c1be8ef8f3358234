// `npm run check:system`: the suites that start whole programs.
import { defineConfig } from "vitest/config";
import { IN_NODE, SYSTEM_SUITES } from "../support/suites.ts";

export default defineConfig({ test: { ...IN_NODE, include: [SYSTEM_SUITES], maxWorkers: 3 } });
