// Gives a test a database of its own, which is dropped when the test ends.
import { randomUUID } from "node:crypto";
import pg from "pg";
import { inject, onTestFinished } from "vitest";

export interface Database {
  readonly name: string;
  readonly url: string;
  /** Runs SQL on a pool of the test's own, named `test` in `pg_stat_activity`, and gives the rows. */
  query(text: string, params?: unknown[]): Promise<pg.QueryResultRow[]>;
  /** A session for transactions, ended with the test. */
  session(url?: string): Promise<pg.Client>;
}

export async function administer(url: string, sql: string): Promise<void> {
  const client = new pg.Client(url).on("error", () => {});
  await client.connect();
  await client.query(sql).finally(() => client.end());
}

/** Call it inside a test. `clusterUrl` defaults to the shared cluster. */
export async function freshDatabase(
  clusterUrl: string = inject("postgresUrl"),
  template = "template1",
): Promise<Database> {
  const name = `test_${randomUUID().replaceAll("-", "")}`;
  await administer(clusterUrl, `create database ${name} template ${template}`);
  const url = Object.assign(new URL(clusterUrl), { pathname: `/${name}` }).href;
  const pool = new pg.Pool({ connectionString: url, application_name: "test" }).on("error", () => {});
  pool.on("connect", (client) => client.on("error", () => {}));
  const sessions: pg.Client[] = [];
  onTestFinished(async () => {
    await Promise.all([pool.end(), ...sessions.map((session) => session.end())]);
    // A test that stops its own cluster leaves nothing to drop.
    await administer(clusterUrl, `drop database ${name} with (force)`).catch(() => {});
  });
  return {
    name,
    url,
    query: async (text, params) => [await pool.query(text, params)].flat().at(-1)?.rows ?? [],
    async session(connectionString = url) {
      const client = new pg.Client({ connectionString, application_name: "test" }).on("error", () => {});
      await client.connect();
      sessions.push(client);
      return client;
    },
  };
}
