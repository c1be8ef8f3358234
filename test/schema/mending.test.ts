// What `install` does with a schema that is emptied or newer, and whether other tools can carry its script.
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { expect, test } from "vitest";
import { install } from "../../src/schema/install.ts";
import { installScript } from "../../src/schema/script.ts";
import { SCHEMA_VERSION } from "../../src/schema/version.ts";
import { member } from "../consumers/member.ts";
import { freshDatabase } from "../support/database.ts";
import { logDatabase, reader, record } from "../support/durable.ts";
import { onSystemServer, systemBinDir } from "../support/versions.ts";

const WATCHED = "create table t (id int primary key); select herald.watch('t', durable => true)";

const TRUNCATE_ALL = `do $$ begin
  execute (select 'truncate ' || string_agg(format('%I.%I', schemaname, tablename), ', ') || ' restart identity'
    from pg_tables where schemaname in ('public', 'herald'));
end $$`;

async function expectMended(db) {
  await expect(reader(db.url)).rejects.toMatchObject({
    code: "NOT_INSTALLED",
    message: expect.stringContaining("lost its tables' rows"),
  });
  await install(db.url);
  const live = await record(await reader(db.url), "t");
  const group = await member(db.url, { channels: "t" });
  await db.query("insert into t values (1)");
  await expect.poll(() => [live.events.length, group.handled.length]).toEqual([1, 1]);
  expect(live.events[0].data.key).toEqual({ id: 1 });
}

test("install mends a schema whose tables were all truncated", async () => {
  const db = await logDatabase();
  await db.query(`${WATCHED}; insert into t values (7); select herald.maintain(); ${TRUNCATE_ALL}`);
  await expectMended(db);
});

test("a reader that runs while the tables are truncated and mended gets a gap, and goes on", async () => {
  const db = await logDatabase();
  const live = await record(await reader(db.url), "c");
  await db.publish("c", "1");
  await live.sees("1");
  await db.query(TRUNCATE_ALL);
  await install(db.url);
  await db.publish("c", "2");
  await expect.poll(live.seen).toContain("gap:expired");
  await db.publish("c", "3");
  await expect.poll(() => live.seen().at(-1)).toBe("3");
});

onSystemServer((clusterUrl) => {
  test("install mends a database that was made from a schema-only dump", async () => {
    const [source, copy] = [await logDatabase(clusterUrl()), await freshDatabase(clusterUrl())];
    await source.query(WATCHED);
    const input = execFileSync(join(systemBinDir, "pg_dump"), ["--schema-only", source.url]);
    execFileSync(join(systemBinDir, "psql"), ["-qX", "-v", "ON_ERROR_STOP=1", copy.url], { input });
    await expectMended(copy);
  });
});

test("a newer schema is used and left alone for as long as it says that it serves this code", async () => {
  const db = await logDatabase();
  await db.query(`create or replace function herald.schema_version(out version integer, out intact boolean)
    language sql as 'select ${SCHEMA_VERSION + 1}, true'`);
  await install(db.url);
  await db.query(installScript());
  expect(await db.value("select version from herald.schema_version()")).toBe(SCHEMA_VERSION + 1);
  const live = await record(await reader(db.url), "c");
  await db.publish("c", "1");
  await live.sees("1");

  await db.query("insert into herald.migrations values ($1, 'breaks older code')", [SCHEMA_VERSION + 1]);
  await expect(reader(db.url)).rejects.toMatchObject({ code: "UNSUPPORTED" });
});

test.for([
  ["a question mark, which Knex and JDBC take for a parameter", /\?/],
  ["a named parameter of SQLAlchemy or Sequelize", /(?<![:\w\\]):[a-z_]\w*/i],
  ["a placeholder of Flyway or Liquibase", /\$\{/],
  ["a template tag of Jinja or Go", /\{\{|\{%/],
  ["a directive of goose, dbmate, Drizzle or Liquibase", /^\s*--\s*(\+|migrate:|>|changeset|rollback)/im],
  ["a character that depends on the file's encoding", /[^\n -~]/],
])("the script does not hold %s", ([, rewritten]) => {
  expect(
    installScript()
      .split("\n")
      .filter((line) => rewritten.test(line)),
  ).toEqual([]);
});
