// Turns on "use cache", and keeps its entries in a cache that all instances invalidate together.
import { join } from "node:path";

export default {
  cacheComponents: true,
  partialPrefetching: true,
  cacheHandlers: { default: join(import.meta.dirname, "cache-handler.js") },
};
