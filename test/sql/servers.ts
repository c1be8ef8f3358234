// Gives the tests of the schema a database with it, roles and listeners.
import { randomUUID } from "node:crypto";
import pg from "pg";
import { onTestFinished } from "vitest";
import { type Database, installedDatabase } from "../support/database.ts";

/** A new role that can log in to the database at `url`, and has no rights. */
export async function newRole(db: { url: string; query(text: string): Promise<unknown> }) {
  const name = `role_${randomUUID().replaceAll("-", "")}`;
  await db.query(`create role ${name} login password 'secret'`);
  return { name, url: Object.assign(new URL(db.url), { username: name, password: "secret" }).href };
}

/** A listening session. `heard()` gives all that was committed on its channels since the last call. */
export async function listener(url: string, channels: string[]) {
  const client = new pg.Client(url).on("error", () => {});
  await client.connect();
  onTestFinished(() => client.end());
  const arrived: pg.Notification[] = [];
  client.on("notification", (notification) => arrived.push(notification));
  const listen = (...names: string[]) =>
    client.query(names.map((name) => `listen ${pg.escapeIdentifier(name)};`).join(""));
  await listen("barrier", ...channels);
  const raw = async () => {
    // Notifications keep commit order, and a session gets its own before the reply ends.
    await client.query("notify barrier");
    return arrived.splice(0).filter(({ channel }) => channel !== "barrier");
  };
  const heard = async () =>
    (await raw()).map(({ channel, payload }) => {
      const { seq: _, ...change } = JSON.parse(payload ?? "");
      return { channel, ...change };
    });
  return { listen, raw, heard };
}

/** Takes what has been written for the log. */
export async function logged(db: Database) {
  const rows = await db.query(
    "with taken as (delete from herald.pending returning *) select * from taken order by id",
  );
  return rows.map(({ channel, payload }) => ({ channel, ...JSON.parse(payload) }));
}

/** Compares the shapes, and takes the templates that wait to be reloaded. */
export async function reloaded(db: Pick<Database, "query">): Promise<string[]> {
  const rows = await db.query(`select herald.check_shapes();
    with taken as (delete from herald.pending_reloads returning template) select distinct template from taken order by 1`);
  return rows.map(({ template }) => template);
}

/** An installed database after `setup`, with a listener on `channels`. `after(sql)` gives what `sql` sends. */
export async function installed(clusterUrl: string, setup: string, channels = ["t"]) {
  const db = await installedDatabase(clusterUrl);
  await db.query(setup);
  const ear = await listener(db.url, channels);
  const writer = await db.session();
  const warnings: string[] = [];
  writer.on("notice", ({ severity, message }) => severity === "WARNING" && warnings.push(message ?? ""));
  const after = async (sql: string, params?: unknown[]) => {
    await writer.query(sql, params);
    return ear.heard();
  };
  /** As `after`, with each change as "channel op key". */
  const brief = async (sql: string) =>
    (await after(sql)).map(({ channel, op, key }) => [channel, op, ...Object.values(key ?? {})].join(" "));
  const problems = async () =>
    (await db.query("select unnest(problems) p from herald.watches")).map(({ p }) => p);
  return { ...db, ...ear, writer, warnings, after, brief, problems };
}
