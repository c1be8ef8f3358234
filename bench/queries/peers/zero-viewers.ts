// Viewers of the board that use Zero's client, each with a store of its own in memory.
import { Zero } from "@rocicorp/zero";
import { serveViewers } from "../../rows/viewers.ts";
import { queries, schema } from "./zero-schema.ts";

serveViewers(async (cacheURL, project, show) => {
  const zero = new Zero({
    cacheURL,
    schema,
    storageKey: crypto.randomUUID(),
    kvStore: "mem",
    logLevel: "error",
  });
  zero.materialize(queries.board(project)).addListener((rows) => show(rows));
  return () => zero.close();
});
