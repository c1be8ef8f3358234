// Runs a suite on each PostgreSQL at hand: the default one, and the system's.
import { dirname } from "node:path";
import { afterAll, beforeAll, describe, inject, test } from "vitest";
import { type Cluster, startPostgres } from "../../dev/postgres.ts";
import { findProgram } from "../../dev/programs.ts";

const initdb = findProgram(["initdb"], [process.env.TEST_PG_BIN ?? "/usr/lib/postgresql/15/bin"]);

/** The folder of the system's PostgreSQL, which also has pg_dump and psql. */
export const systemBinDir = initdb && dirname(initdb);

export function onEachServer(suite: (clusterUrl: () => string) => void): void {
  describe("on the default PostgreSQL", () => suite(() => inject("postgresUrl")));
  onSystemServer(suite);
}

export function onSystemServer(suite: (clusterUrl: () => string) => void): void {
  // The system's PostgreSQL has default settings, so an awkward run would learn nothing from it.
  if (inject("cluster")) return;
  describe.skipIf(!systemBinDir)("on the system's PostgreSQL", () => {
    let cluster: Cluster;
    beforeAll(async () => {
      cluster = await startPostgres({ binDir: systemBinDir });
    });
    afterAll(() => cluster?.destroy());
    suite(() => cluster.url);
  });
}

/** A test whose characters or counts of bytes need a UTF-8 database. It is left out where that has another encoding. */
export function utf8Test(name: string, run: () => Promise<void>): void {
  if (!inject("cluster")?.encoding) test(name, run);
}
