// `npm run check:tracker`. These tests need this folder's dependencies, so `npm test` leaves them out.
import { defineConfig } from "vitest/config";

export default defineConfig({
  // The library is linked from the repository's root, and must share one React with the components.
  resolve: { dedupe: ["react", "react-dom"] },
  test: {
    include: ["examples/tracker/test/*.test.{ts,tsx}"],
    testTimeout: 240_000,
    hookTimeout: 240_000,
    expect: { poll: { timeout: 30_000, interval: 20 } },
  },
});
