// What a watch with rows does about changes that its own triggers cannot see: conditions, replicas, keys and muting.
import { expect, inject, test } from "vitest";
import { onEachServer } from "../../support/versions.ts";
import { installed, logged, newRole, reloaded } from "../servers.ts";

const TABLE = "create table t (id int primary key, p int, ends timestamptz); create index on t (p, id);";
const PARENTS = "create table p (id int primary key, open boolean); insert into p values (1, true);";
const watchWhere = (condition: string) =>
  `select herald.watch('t', condition => $$${condition}$$, rows => true);`;

const database = (setup: string) => installed(inject("postgresUrl"), setup);

/** Sequences what is pending, and takes the log as the op and key of each message. */
async function sequenced(db): Promise<string[]> {
  await db.query("select herald.maintain()");
  const rows = await db.query("select channel, payload from herald.log where seq > $1 order by seq", [
    db.seen ?? 0,
  ]);
  db.seen = (db.seen ?? 0) + rows.length;
  return rows.map(({ channel, payload }) =>
    channel === "herald.reload" ? "reload" : `${JSON.parse(payload).op} ${JSON.parse(payload).key?.id}`,
  );
}

onEachServer((url) => {
  test("a condition is followed, or else the watch warns, lists the cause and serves no rows", async () => {
    const db = await installed(
      url(),
      `${TABLE} ${PARENTS} create view opened as select id from p where open; create materialized view kept as table p;
       create function is_open(int) returns boolean return exists (select from opened where id = $1);
       create function is_even(int) returns boolean language plpgsql as 'begin return $1 % 2 = 0; end';
       create function peeks(int) returns boolean language sql as 'select open from p where id = $1';
       create function calls(int) returns boolean language plpgsql as 'begin return peeks($1); end'`,
    );
    for (const [condition, result] of Object.entries({
      "p in (select id from p where open)": "reads p",
      "p in (table opened)": "reads p",
      "is_open(p)": "reads p",
      "is_even(p) and ends::date > '2020-01-01'": "reads nothing",
      "concat(p) <> 'now'": "reads nothing",
      "ends > now()": /now\(\)/,
      "ends > current_date": /the clock/,
      "ends > 'yesterday'": /the clock/,
      "random() < 2": /random\(\)/,
      "p::text = current_setting('app.p', true)": /current_setting\(\)/,
      "peeks(p)": /peeks/,
      "calls(p)": /calls/,
      "p in (select id from kept)": /kept\W+which cannot have its trigger/,
    })) {
      await db.writer.query(watchWhere(condition));
      await reloaded(db);
      await db.query("update p set open = open");
      const load = db.query("select from herald.read_rows('t')");
      if (result instanceof RegExp) {
        await expect(load, condition).rejects.toThrow(/need a live query/);
        for (const said of [db.warnings.splice(0), await db.problems()])
          expect(said, condition).toEqual([expect.stringMatching(result)]);
      } else expect([await load, db.warnings, await db.problems()], condition).toEqual([[{}], [], []]);
      expect(await reloaded(db), condition).toEqual(result === "reads p" ? ["t"] : []);
    }
  });

  test("a watch with rows reports replicated writes, and compiling keeps any watch's ENABLE ALWAYS", async () => {
    const db = await installed(
      url(),
      `create table t (id int primary key) partition by range (id); create table u (id int primary key)`,
    );
    const owner = await newRole(db);
    await db.query(`alter table t owner to ${owner.name};
      select herald.watch('t', rows => true), herald.watch('u', durable => true); create table leaf partition of t default;
      do $$ begin execute (
        select format('alter table u enable always trigger %I', name) from herald.watch_triggers
        where relation = 'u'::regclass and name ~ 'rows$'
      ); end $$;
      alter table u alter id type bigint`);
    expect(await db.query("select herald.compile_watches() as n")).toEqual([{ n: 2 }]);
    await db.query(
      "set local session_replication_role = replica; insert into t values (1); insert into u values (2); truncate leaf",
    );
    expect((await logged(db)).map(({ op, table }) => `${op} ${table}`)).toEqual([
      "insert t",
      "insert u",
      "truncate t",
    ]);
  });

  test.for(["herald.compile_watches()", "herald.watch('t', rows => true)"])(
    "replicated writes that a plain ENABLE TRIGGER hid are made up for by a reload at %s",
    async (mend) => {
      const db = await installed(url(), `${TABLE} select herald.watch('t', rows => true)`);
      await db.query("alter table t disable trigger user; alter table t enable trigger user");
      await db.query("select herald.check_shapes()");
      expect(await reloaded(db)).toEqual(["t"]);
      await db.query("set local session_replication_role = replica; insert into t values (1)");
      await db.query(`select ${mend}`);
      expect(await reloaded(db)).toEqual(["t"]);
      await db.query(`select ${mend}`);
      expect(await reloaded(db)).toEqual([]);
    },
  );

  test("muting a partition names its parent", async () => {
    const db = await installed(
      url(),
      `create table t (id int primary key) partition by range (id); create table leaf partition of t default;
       select herald.watch('t', rows => true)`,
    );
    await expect(db.query("select herald.mute('leaf')")).rejects.toThrow(
      /partition of "?public"?."?t"?, so mute/,
    );
  });

  test("a deferred key's transaction is logged after one that gave the key up while it was open", async () => {
    const db = await installed(
      url(),
      `create table t (id int primary key deferrable initially deferred); insert into t values (5), (6);
       select herald.watch('t', rows => true)`,
    );
    await db.writer.query("begin; insert into t values (5)");
    await db.query("delete from t where id = 5");
    await db.writer.query("commit");
    expect(await sequenced(db)).toEqual(["delete 5", "insert 5"]);

    // This time the commit itself waits for the other writer, who goes on writing.
    const other = await db.session();
    await db.writer.query("begin; insert into t values (7), (6)");
    await other.query("begin; delete from t where id = 6");
    const committing = db.writer.query("commit");
    await expect
      .poll(() =>
        db.query(
          "select from pg_stat_activity where wait_event = 'transactionid' and datname = current_database()",
        ),
      )
      .toHaveLength(1);
    await other.query("insert into t values (8); commit");
    await committing;
    expect(await sequenced(db)).toEqual(["delete 6", "insert 8", "insert 7", "insert 6"]);
    expect(await db.query("select from herald.watch_requests")).toEqual([]);
  });

  test("a domain over an enum serves as a channel and as a key", async () => {
    const db = await installed(
      url(),
      `create type size as enum ('s', 'm', 'l'); create domain fit as size; create domain best as fit;
       create table t (shelf fit, id best, primary key (shelf, id)); insert into t values ('s', 'l'), ('s', 's'), ('m', 's');
       select herald.watch('t', 't.{shelf}', rows => true)`,
    );
    const [first] = await db.query("select * from herald.read_rows('t.s', null, 1)");
    const [last] = await db.query("select * from herald.read_rows('t.s', $1, 1)", [first?.next]);
    expect([first, last].map((read) => JSON.parse(read?.page)[0][0].id)).toEqual(["s", "l"]);
    expect(JSON.parse(last?.description).types.id).toEqual(["s", "m", "l"]);
    await db.query("delete from t where shelf::size = 'm'");
    expect([await reloaded(db), await db.problems()]).toEqual([[], []]);
  });
});

test("a write whose condition read a table before another transaction changed it is followed by a reload", async () => {
  const db = await database(TABLE + PARENTS + watchWhere("p in (select id from p where open)"));
  await db.query("insert into t values (1, 1)");
  expect(await sequenced(db)).toEqual(["insert 1"]);
  await db.writer.query("begin; insert into t values (2, 1)");
  await db.query("update p set open = false");
  expect(await sequenced(db)).toEqual(["reload"]);
  await db.writer.query("commit");
  expect(await sequenced(db)).toEqual(["reload", "insert 2", "reload"]);

  await db.query("drop table t; update p set open = true");
  expect(await db.query("select herald.drop_unused_functions() as n")).toEqual([{ n: 1 }]);
  expect(await db.query("select from herald.watch_triggers")).toEqual([]);
});

test("a view that the condition reads is followed when it is replaced, once the watch is compiled", async () => {
  const db =
    await database(`${TABLE} ${PARENTS} create table q (id int); create view opened as select id from p;
    ${watchWhere("p in (table opened)")}`);
  await db.query("create or replace view opened as table q");
  expect([await reloaded(db), await db.problems()]).toEqual([
    ["t"],
    [expect.stringContaining("compile_watches")],
  ]);
  await db.query("select herald.compile_watches()");
  expect([await reloaded(db), await db.problems()]).toEqual([["t"], []]);
  for (const [table, templates] of [
    ["p", []],
    ["q", ["t"]],
  ]) {
    await db.query(`insert into ${table} values (2)`);
    expect(await reloaded(db)).toEqual(templates);
  }
});

test("a correction that fails reloads the rows", async () => {
  const db = await database(`${TABLE} select herald.watch('t', rows => true); insert into t values (1);
    create or replace function herald.same_key_sql(root regclass, one text, other text) returns text return '1 / 0 = 1';
    alter table t alter id type bigint`);
  await reloaded(db);
  await db.query("delete from t");
  expect(await reloaded(db)).toEqual(["t"]);
});

test("a muted transaction sends one reload, after all that was committed before it, and mutes nobody else", async () => {
  const db = await database(`${TABLE} insert into t values (1), (2); select herald.watch('t', rows => true)`);
  await db.writer.query(
    "begin; select herald.mute('t'); set constraints all immediate; update t set p = 1 where id = 1",
  );
  await db.query("update t set p = 2 where id = 2");
  await db.writer.query("update t set p = 3; commit");
  expect(await sequenced(db)).toEqual(["reload", "update 2", "reload"]);

  await db.writer.query(
    "begin; savepoint s; select herald.mute('t'); rollback to s; delete from t where id = 1; commit",
  );
  await db.query("select herald.mute('t'); truncate t; rollback");
  expect(await sequenced(db)).toEqual(["delete 1"]);
  await expect(db.query("select herald.mute('t', 'other')")).rejects.toThrow(/no watch named "other"/);
});

test("only a table's owner can mute or reload it", async () => {
  const db = await database(`${TABLE} select herald.watch('t', rows => true); grant all on t to public`);
  const writer = await db.session((await newRole(db)).url);
  await expect(writer.query("select herald.mute('t')")).rejects.toThrow(/Only the owner/);
  const [{ prefix } = {}] = await db.query("select prefix from herald.watch_triggers");
  for (const request of ["mute", "reload", "track"])
    await expect(writer.query("select herald.ask('t', $1, $2)", [prefix, request])).rejects.toThrow(
      /does not own/,
    );
  await writer.query(`set herald.muted = on; select herald.ask(null, '${prefix}', 'mute'), herald.ask(null, '${prefix}', 'reload');
    insert into t values (1)`);
  expect(await sequenced(db)).toEqual(["insert 1"]);
});

test("a partition that has no truncate trigger yet is reloaded when it is truncated", async () => {
  const db = await database(`create table t (id int primary key) partition by range (id);
    select herald.watch('t', rows => true); create table late partition of t default`);
  expect(await reloaded(db)).toEqual(["t"]);
  await db.query("truncate late");
  expect(await reloaded(db)).toEqual(["t"]);
});

test("a watch says what will surprise, and a refusal names its fix", async () => {
  const db = await database(`create table t (id int primary key, shop char(4)); create index on t (shop, id);
    alter table t enable row level security; create table u (code text not null unique)`);
  await db.writer.query("select herald.watch('t', 't.{shop}', rows => true)");
  for (const said of [db.warnings, await db.problems()])
    expect(said).toEqual([
      expect.stringMatching(/shop is a char\(n\)/),
      expect.stringMatching(/bypass.*row-level/),
    ]);
  await expect(db.query("select herald.watch('u', rows => true)")).rejects.toThrow(
    /replica identity using index \W*u_code_key/,
  );

  const [{ version } = {}] = await db.query(
    "select current_setting('server_version_num')::int / 10000 as version",
  );
  if (version < 18) return;
  await db.query("create table v (id int primary key, twice int generated always as (id * 2))");
  await expect(db.query("select herald.watch('v', rows => true)")).rejects.toThrow(/other than \W*twice/);
  const [owner, member] = [await newRole(db), await newRole(db)];
  await db.query(`alter table u owner to ${owner.name}; grant create on schema public to ${owner.name};
    grant ${owner.name} to ${member.name} with inherit true, set false`);
  await expect((await db.session(member.url)).query("select herald.watch('u')")).rejects.toThrow(
    /with set true/,
  );
});

test("a channel that no row can have is answered with no scan, and one that is too large is refused at its first page", async () => {
  const db = await database(`${TABLE} insert into t select n, 1 from generate_series(1, 100001) n;
    select herald.watch('t', 't.{p}', rows => true)`);
  await db.writer.query("begin");
  for (const value of ["%#1", `%#${"a".repeat(21)}`, "x"])
    expect((await db.writer.query("select page from herald.read_rows($1)", [`t.${value}`])).rows).toEqual([
      { page: "[]" },
    ]);
  const { rows } = await db.writer.query(
    "select seq_scan + idx_scan as scans from pg_stat_xact_user_tables where relname = 't'",
  );
  expect(rows).toEqual([{ scans: "0" }]);
  await expect(db.query("select herald.read_rows('t.1')")).rejects.toThrow(/over 100,000 rows/);
});
