// Gives a test a database of its own, which is dropped when the test ends.
import { randomUUID } from "node:crypto";
import pg from "pg";
import { inject, onTestFinished } from "vitest";
import { installScript } from "../../src/schema/script.ts";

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

const TEMPLATE = "herald_installed";

/** Makes the cluster's database with the schema, unless another test has. */
async function ensureTemplate(clusterUrl: string): Promise<void> {
  const client = new pg.Client(clusterUrl).on("error", () => {});
  await client.connect();
  try {
    await client.query("select pg_advisory_lock(0)");
    if ((await client.query("select from pg_database where datname = $1", [TEMPLATE])).rowCount) return;
    await client.query(`create database ${TEMPLATE}`);
    await administer(Object.assign(new URL(clusterUrl), { pathname: `/${TEMPLATE}` }).href, installScript());
  } finally {
    await client.end();
  }
}

/** As `freshDatabase`, with the schema, which is much quicker to copy than to install. Its log has its own name. */
export async function installedDatabase(clusterUrl: string = inject("postgresUrl")): Promise<Database> {
  await ensureTemplate(clusterUrl);
  const db = await freshDatabase(clusterUrl, TEMPLATE);
  await db.query("update herald.log_state set name = default, pruned_sequenced_at = default");
  return db;
}
