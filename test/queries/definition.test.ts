import { expect, test } from "vitest";
import { BOARD, queryDatabase, shows, TRACKER } from "./rig.ts";

const plpgsql = (name, kind, body) =>
  `create function ${name}() returns bigint language plpgsql ${kind} as $f$ declare n bigint; begin ${body}; return n; end $f$;`;

test("what cannot be kept right is refused with its fix, and leaves nothing behind", async () => {
  const db = await queryDatabase(`${TRACKER}
    create materialized view frozen as select * from issues;
    create view late as select id from issues where now() > '2020-01-01';
    create sequence tickets;
    ${plpgsql("undeclared", "", "n := 1")}
    ${plpgsql("dynamic", "stable", "execute 'select count(*) from users' into n")}
    ${plpgsql("lying", "immutable", "select count(*) into n from users")}
    ${plpgsql("frozen_user", "immutable", "n := current_setting('request.jwt.claim.sub')")}
    ${plpgsql("aging", "stable", "n := current_date - date '2020-01-01'")}
    ${plpgsql("older", "stable", "n := extract(day from age(make_date(2020, 1, 1)))")}
    ${plpgsql("gambling", "stable", "n := random()")}
    select herald.watch('users', channel => 'people.{id}', rows => true)`);
  const refusals: [string, RegExp, string?][] = [
    ["delete from issues returning id", /only reads/],
    ["with gone as (delete from issues returning id) select id from gone", /only reads/],
    ["select id from issues for update", /FOR UPDATE/],
    ["select 1 as id; drop table issues", /several statements/],
    ["select 1 as id) q, (select 2", /without its partner/],
    [" -- nothing\n", /empty/],
    ["select id from issues where id = $2", /has one value/],
    ["select id, random() from issues", /random\(\) is volatile/],
    ["select undeclared() as id", /alter function public.undeclared\(\) stable/],
    ["select gambling() as id", /random\(\) is volatile/],
    ["select id from late", /now\(\).*every =>/],
    ["select aging() as id", /the clock in public.aging\(\).*every =>/],
    [
      "select id from issues where date '2020-01-01' < 'today'",
      /'today' stands for/,
      "key => '{id}', every => '1 hour'",
    ],
    ["select older() as id", /age\(\) in public.older\(\)/],
    ["select dynamic() as id", /uses EXECUTE/],
    ["select lying() as id", /IMMUTABLE, but reads public.users/],
    ["select frozen_user() as id", /IMMUTABLE, but reads current_setting/],
    ["select query_to_xml('table users', true, true, '')::text as id", /volatile|does not name/],
    ["select id from frozen", /materialized view/],
    ["select oid as id from pg_class", /cannot have a trigger/],
    ["select last_value as id from tickets", /cannot have a trigger/],
    ["select id from issues tablesample system (5)", /TABLESAMPLE/],
    ["select title from issues", /key \{id\} is not among.*title/],
    ["select * from issues, users", /a column twice/],
    ["select id from issues", /a second or more/, "every => '10 ms'"],
    ["select id from missing", /"missing" does not exist/],
  ];
  for (const [sql, message, options] of refusals)
    await expect(db.define("q.{n}", sql, options), sql).rejects.toThrow(message);
  await expect(db.define("people.{n}", "select 1 as id")).rejects.toThrow(/watch on .*users.*same channel/);
  expect(
    await db.query(
      "select from pg_proc where proname ~ '^herald_query_' union all select from herald.note_triggers",
    ),
  ).toEqual([]);

  await db.define(
    "q.{n}",
    "\uFEFF /* a /* nested */ ; */ select\u00a0';$2' as id, $x$ ) $x$ as \"a;b\" -- the end\r\n ;; \r\n",
  );
  expect((await db.open("q.1")).rows).toEqual([{ id: ";$2", "a;b": " ) " }]);
  await expect(db.define("{all}.1", "select 1 as id")).rejects.toThrow(/"q.\{n\}" can name the same channel/);
  await expect(db.query("select herald.watch('issues', channel => 'q.{id}', rows => true)")).rejects.toThrow(
    /same channel/,
  );
});

test("repeating a definition waits for no writer and reloads nothing, and removing it closes its copies", async () => {
  const db = await queryDatabase();
  await db.define("board.{project}", BOARD);
  await db.define("titles", "select id, title from issues");
  const board = await db.open("board.1");
  const { compiled_at } = await db.listed("board.{project}");
  const [writer, migration] = [await db.session(), await db.session()];
  await writer.query("begin; update issues set title = 'open'; update users set name = 'open'");
  await migration.query("set lock_timeout = '1ms'; begin");
  await migration.query("select herald.watch_query('board.{project}', $1, key => '{id}')", [BOARD]);
  expect(await db.listed("board.{project}")).toMatchObject({ compiled_at, open_channels: "1" });
  await writer.query("rollback");

  await db.define("board.{project}", "select id, points from issues where project_id = $1");
  await shows(board, [
    { id: 1, points: 3 },
    { id: 2, points: 5 },
  ]);
  await migration.query("rollback");
  expect(await db.query("select relation::regclass::text from herald.note_triggers")).toEqual([
    { relation: "issues" },
  ]);
  expect(await db.value("select herald.unwatch_query('board.{other}')")).toBe(true);
  expect(await db.value("select herald.unwatch_query('board.{other}')")).toBe(false);
  await expect.poll(() => board.error?.code).toBe("UNSUPPORTED");
});

test("a table that only a function reads is followed, as is one that the plan leaves out", async () => {
  const db =
    await queryDatabase(`${TRACKER} create schema other; create view other.remarks as select * from comments;
    create function other.inner_count(int) returns int language plpgsql stable set search_path = other
      as 'begin return (select count(*) from /* users, */ remarks where issue_id = $1); end';
    create function remarks(int) returns int language sql stable as 'select other.inner_count($1)'`);
  await db.define(
    "q.{p}",
    "select i.id, remarks(i.id) from issues i left join users u on u.id = i.assignee_id where project_id = $1",
  );
  expect(await db.routes("q.{p}")).toEqual({
    issues: "keys",
    comments: "every channel",
    users: "every channel",
  });
  const live = await db.open("q.1");
  await db.query("insert into comments values (2, 2, 'x')");
  await shows(live, [
    { id: 1, remarks: 1 },
    { id: 2, remarks: 1 },
  ]);
});

test("a read that no text shows is refused when it happens", async () => {
  const db = await queryDatabase(`${TRACKER} create function hidden() returns bigint language plpgsql stable
    as $f$ begin return (select count(*) from U&"u\\0073ers"); end $f$`);
  await db.define("q", "select hidden()", "");
  await expect(db.open("q")).rejects.toThrow(/reads public.users in a way that cannot be followed/);
});

test("a query with every follows the clock", async () => {
  const db = await queryDatabase(`create table tasks (id int primary key, due timestamptz)`);
  await db.define("overdue", "select id from tasks where due < now()", "key => '{id}', every => '1 second'");
  const overdue = await db.open("overdue");
  await db.query("insert into tasks values (1, now() + interval '1 second'), (2, now() + interval '1 day')");
  await shows(overdue, [{ id: 1 }]);
});

test("a key that can be null, or whose equal values differ in spelling, is not read by key", async () => {
  const db = await queryDatabase(
    `${TRACKER} create table prices (id numeric primary key, v int); insert into prices values (1.0, 1)`,
  );
  await db.define(
    "load.{p}",
    "select assignee_id as id, count(*)::int from issues where project_id = $1 group by 1",
  );
  await db.define("prices", "select id, v from prices");
  expect([await db.routes("load.{p}"), await db.routes("prices")]).toEqual([
    { issues: "channels" },
    { prices: "every channel" },
  ]);
  const [load, prices] = [await db.open("load.1"), await db.open("prices")];
  await db.query("update issues set assignee_id = null; update prices set id = 1.00, v = 2");
  await shows(load, [{ id: null, count: 2 }]);
  await shows(prices, [{ id: 1, v: 2 }]);
});
