// Turns on "use cache", and keeps its entries in a cache that all instances invalidate together.
import { join } from "node:path";

export default {
  cacheComponents: true,
  partialPrefetching: true,
  // The example uses the pgherald of this repository, and should write no file into it.
  turbopack: { root: join(import.meta.dirname, "../../..") },
  agentRules: false,
  experimental: { agentUpgrade: false },
  cacheHandlers: { default: join(import.meta.dirname, "cache-handler.js") },
};
