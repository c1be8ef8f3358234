// Whose rights a watch runs with, and that nobody who writes can hide, forge or read a change.
import { expect, inject, test } from "vitest";
import { uninstall } from "../../../src/schema/install.ts";
import { installed, logged, newRole } from "../servers.ts";

const TABLE = "create table t (id int primary key, tenant text, note text);";
const WATCH = "select herald.watch('t', 't.{tenant}', durable => true)";
const WHOAMI = `create type mood as enum ('ok'); alter table t add who mood default 'ok';
  create function whoami(mood) returns json return to_json(current_user::text);
  create cast (mood as json) with function whoami;`;

/** A table with an owner of its own, and a writer. Neither has any right to the log. */
async function owned(table = TABLE) {
  const db = await installed(inject("postgresUrl"), table);
  // Before PostgreSQL 15, everyone has this right.
  await db.query("revoke create on schema public from public");
  const [owner, writer] = [await newRole(db), await newRole(db)];
  await db.query(
    `alter table t owner to ${owner.name}; grant insert, update, delete, truncate on t to ${writer.name}`,
  );
  const [asOwner, asWriter] = [await db.session(owner.url), await db.session(writer.url)];
  return { ...db, owner: owner.name, writerName: writer.name, asOwner, asWriter };
}

const brief = (changes: { channel: string; op: string }[]) =>
  changes.map(({ channel, op }) => `${channel} ${op}`);

test("casts run as the table's owner, who can log on the watch's channels and no others", async () => {
  const db = await owned(TABLE + WHOAMI);
  await db.query(WATCH);
  await db.asWriter.query("insert into t values (1, 'a'); update t set note = 'x'; truncate t");
  expect(await logged(db)).toMatchObject([
    { op: "insert", new: { who: db.owner } },
    { op: "update", new: { who: db.owner } },
    { op: "truncate", channel: "t.a" },
  ]);
  expect(await db.problems()).toEqual([expect.stringContaining(`herald.grant_publish('${db.owner}')`)]);

  const send = (channel: string) =>
    `insert into herald.watch_outbox (root, channel, payload) values ('t'::regclass, '${channel}', '{}')`;
  await expect(db.asOwner.query(send("other"))).rejects.toThrow(/no durable watch/);
  await expect(db.asWriter.query(send("t.b"))).rejects.toThrow(/no durable watch/);
  const [watch] = await db.query("select function from herald.watches");
  for (const sql of [
    `insert into herald.watch_outbox values ('${db.owner}', 't'::regclass, 't.b', '{}')`,
    `create temp table own (id int); create trigger own after insert on own execute function ${watch?.function}`,
  ]) {
    await expect(db.asWriter.query(sql)).rejects.toThrow(/permission denied/);
  }
});

test("revoking the right to publish fails no write and loses no change", async () => {
  const db = await owned();
  await db.query(`select herald.grant_publish('${db.owner}'); grant create on schema public to ${db.owner}`);
  await db.asOwner.query(WATCH);
  await db.asWriter.query("insert into t values (1, 'a')");
  await db.query(`select herald.revoke_publish('${db.owner}')`);
  await db.asWriter.query("insert into t values (2, 'a')");
  expect((await db.asOwner.query("select herald.compile_watches() as n")).rows).toEqual([{ n: 1 }]);
  await db.asWriter.query("insert into t values (3, 'a')");
  expect((await logged(db)).map(({ key }) => key.id)).toEqual([1, 2, 3]);
});

test("a table's next owner is reported, and cannot make the watch run its code", async () => {
  const db = await installed(inject("postgresUrl"), `${TABLE} ${WATCH}; insert into t values (1, 'a')`);
  const next = await newRole(db);
  await db.writer.query("insert into t values (2, 'a')");
  await db.query(`alter table t owner to ${next.name}; grant create on schema public to ${next.name}`);
  await db.writer.query("insert into t values (3, 'a')");
  const asNext = await db.session(next.url);
  await asNext.query(WHOAMI);
  await db.writer.query("insert into t values (4, 'a')");
  expect((await logged(db)).slice(2)).toMatchObject([
    { channel: "t.a", new: { id: 3 } },
    { channel: "t.a", new: null, truncated: true },
  ]);
  await expect(asNext.query("truncate t")).rejects.toThrow(/another owner.*compile_watches/);

  await asNext.query("select herald.compile_watches(); insert into t values (5, 'a')");
  expect(await logged(db)).toMatchObject([{ new: { who: next.name } }]);
});

test("a condition sees what the owner sees, whoever writes, and its warning shows no value", async () => {
  const db = await owned(`${TABLE} create table open (tenant text); insert into open values ('a');
    alter table open enable row level security; grant select on open to public; insert into t values (9, 'a', 'secret');`);
  await db.query(`alter table open owner to ${db.owner};
    select herald.watch('t', condition => 'tenant in (select tenant from open)')`);
  await db.asWriter.query("insert into t values (1, 'a'), (2, 'b')");
  expect(await db.heard()).toMatchObject([{ new: { id: 1 } }]);

  await db.query("select herald.watch('t', condition => 'note::int > 0')");
  const notices: unknown[] = [];
  db.asWriter.on("notice", (notice) => notices.push({ ...notice, message: notice.message }));
  await db.asWriter.query("delete from t");
  expect(JSON.stringify(notices)).toMatch(/condition on \W*public\W+t\W* failed/);
  expect(JSON.stringify(notices)).not.toMatch(/secret/);
});

test("a writer cannot hide the truncate of a partition", async () => {
  const db = await owned("create table t (id int primary key) partition by hash (id);");
  await db.query(`create table leaf partition of t for values with (modulus 1, remainder 0);
    grant truncate on leaf to public; select herald.watch('t')`);
  const [{ prefix, leaf } = {}] = await db.query(
    "select prefix, 'leaf'::regclass::oid leaf from herald.watch_triggers",
  );
  await db.asWriter.query(`set herald.covered = '${prefix}${leaf}';
    insert into herald.own_covered_partitions (prefix, member) values ('${prefix}', ${leaf}); truncate leaf`);
  expect(await db.heard()).toMatchObject([{ op: "truncate", partition: { table: "leaf" } }]);
});

test("an owner that may create no function gets the shared triggers, which leak and forge nothing", async () => {
  const db = await owned();
  await db.query(`select herald.grant_publish('${db.owner}')`);
  await db.asOwner.query(WATCH);
  expect(await db.problems()).toEqual([expect.stringMatching(/general path.*CREATE on the schema public/)]);
  await db.asWriter.query("begin; insert into t values (1, 'a', 'secret'); update t set tenant = 'b'");
  expect((await db.asWriter.query("show herald.payloads")).rows).toEqual([{ "herald.payloads": "" }]);
  await db.asWriter.query(
    "set herald.channels = '{t.c}'; set herald.payloads = '{}'; update t set tenant = 'b'; commit",
  );
  expect(brief(await logged(db))).toEqual(["t.a insert", "t.a delete", "t.b insert"]);

  expect(await db.query("select herald.compile_watches() as n")).toEqual([{ n: 1 }]);
  await db.asWriter.query("truncate t");
  expect(brief(await logged(db))).toEqual(["t.b truncate"]);
});

test("compiling runs nothing that a table's owner wrote in a trigger, and grants it nothing", async () => {
  const db = await owned(`${TABLE} create table u (like t);
    create function trap() returns boolean immutable language plpgsql as $$ begin raise 'ran'; end $$;`);
  const forge = (table: string, watch: object) =>
    `create trigger "0_herald_0000000a_rows" after insert on ${table} for each row
     execute function herald.report_rows('${JSON.stringify({ channel: "x", channelColumns: [], operations: ["insert"], ...watch })}');`;
  await db.query(`alter table u owner to ${db.owner}`);
  await db.asOwner.query(
    forge("t", { durable: true }) +
      forge("u", { durable: false, condition: "public.trap()", alias: "u", conditionColumns: [] }),
  );
  await db.query("select herald.compile_watches()");
  expect(await db.query(`select "table", compiled from herald.watches order by 1`)).toEqual([
    { table: "t", compiled: false },
    { table: "u", compiled: true },
  ]);
});

test("a dropped table's function can be swept, and uninstalling leaves none", async () => {
  const db = await owned(`${TABLE} create table u (id int);`);
  await db.query(`grant create on schema public to ${db.owner}; alter table u owner to ${db.owner}`);
  await db.asOwner.query("select herald.watch('t'), herald.watch('u'); drop table u");
  expect(await db.query("select herald.drop_unused_functions() as n")).toEqual([{ n: 1 }]);
  await uninstall(db.url);
  await db.asWriter.query("insert into t values (1)");
  expect(await db.query(`select from pg_proc where proowner = '${db.owner}'::regrole`)).toEqual([]);
});

test("a role whose watched table was dropped can be dropped after the sweep", async () => {
  const db = await owned();
  await db.query("select herald.watch('t', rows => true); drop table t");
  await expect(db.query(`drop role ${db.owner}`)).rejects.toMatchObject({
    detail: expect.stringContaining("watch_t_"),
  });
  await db.query(`select herald.drop_unused_functions(); drop role ${db.owner}`);
});
