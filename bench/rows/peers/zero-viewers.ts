// Viewers that use Zero's client, each with a store of its own in memory.
import { Zero } from "@rocicorp/zero";
import { serveViewers } from "../viewers.ts";
import { queries, schema } from "./zero-schema.ts";

serveViewers(async (cacheURL, shop, show) => {
  const zero = new Zero({
    cacheURL,
    schema,
    storageKey: crypto.randomUUID(),
    kvStore: "mem",
    logLevel: "error",
  });
  zero.materialize(queries.ofShop(shop)).addListener((rows) => show(rows));
  return () => zero.close();
});
