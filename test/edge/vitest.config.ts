// Runs this folder's tests inside workerd, on the project's own wrangler.toml.
import { fileURLToPath } from "node:url";
import { cloudflareTest } from "@cloudflare/vitest-plugin";
import { defineConfig } from "vitest/config";

const path = (relative: string): string => fileURLToPath(new URL(relative, import.meta.url));

// Neither the tests nor their start-up need the network.
process.env.CLOUDFLARE_CF_FETCH_ENABLED ??= "false";
process.env.WRANGLER_SEND_METRICS ??= "false";

export default defineConfig({
  plugins: [
    cloudflareTest({ main: path("worker.ts"), wrangler: { configPath: path("../../wrangler.toml") } }),
  ],
  test: {
    name: "edge",
    root: path("."),

    testTimeout: 60_000,
    expect: { poll: { timeout: 30_000, interval: 10 } },
  },
});
