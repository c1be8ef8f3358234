// A database with live queries, a reader that does their work, and ways to compare the two.
import { expect } from "vitest";
import { liveRows } from "../../src/index.ts";
import { logDatabase, reader } from "../support/durable.ts";

/** An issue tracker with two projects. */
export const TRACKER = `
  create table users (id int primary key, name text not null, seen_at int);
  create table issues (id int primary key, project_id int not null, title text, points int, assignee_id int);
  create table comments (id int primary key, issue_id int not null, body text);
  insert into users values (1, 'Ann'), (2, 'Bo');
  insert into issues values (1, 1, 'one', 3, 1), (2, 1, 'two', 5, null), (3, 2, 'three', 8, 2);
  insert into comments values (1, 1, 'first');`;

export const BOARD = `
  select i.id, i.title, u.name as assignee, (select count(*)::int from comments c where c.issue_id = i.id) as comments
  from issues i left join users u on u.id = i.assignee_id where i.project_id = $1`;

export async function queryDatabase(setup = TRACKER, clusterUrl?: string) {
  const db = await logDatabase(clusterUrl);
  await db.query(setup);
  let herald: ReturnType<typeof reader> | undefined;
  const connected = () => {
    herald ??= reader(db.url);
    return herald;
  };
  return {
    ...db,
    connected,
    /** `options` are further arguments, as SQL. */
    define: (channel, sql, options = "key => '{id}'") =>
      db.query(`select herald.watch_query($1, $2${options && `, ${options}`})`, [channel, sql]),
    open: async (channel) => liveRows<Record<string, unknown>>(await connected(), channel),
    /** Runs `sql` as one transaction, and gives its id. */
    write: async (sql) => (await db.query(`${sql}; select pg_current_xact_id()::text as txid`))[0]?.txid,
    listed: async (channel) =>
      (await db.query("select * from herald.queries where channel = $1", [channel]))[0],
    async routes(channel) {
      const tables = await db.value("select tables from herald.queries where channel = $1", [channel]);
      return Object.fromEntries(tables.map(({ table, route }) => [table.replace("public.", ""), route]));
    },
  };
}

export const shows = (live, rows) =>
  expect.poll(() => live.error ?? (live.status === "live" && live.rows)).toEqual(rows);
