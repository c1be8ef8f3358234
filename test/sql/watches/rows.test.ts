// Watches with rows: what they refuse, how their rows are read, and when copies are told to load again.
import { expect, inject, test } from "vitest";
import { install } from "../../../src/schema/install.ts";
import { type Database, freshDatabase } from "../../support/database.ts";
import { installed, logged, newRole, reloaded } from "../servers.ts";

const TABLE = "create table t (id int primary key, tenant text, note text); create index on t (tenant, id);";
const WATCH = "select herald.watch('t', 't.{tenant}', rows => true);";

const database = (setup: string) => installed(inject("postgresUrl"), setup);

/** The ids on each page of a channel. */
async function pages(
  db: Database,
  channel: string,
  maxRows = 5000,
  maxBytes = 1 << 20,
): Promise<unknown[][]> {
  const found = [];
  let after = null;
  do {
    const [read] = await db.query("select * from herald.read_rows($1, $2, $3, $4)", [
      channel,
      after,
      maxRows,
      maxBytes,
    ]);
    found.push(JSON.parse(read?.page).map(([key]: [{ id: unknown }]) => key.id));
    after = read?.next;
  } while (after);
  return found;
}

test("a page spells rows as messages do, whatever the settings of the writer and the reader", async () => {
  const db =
    await database(`create table t (id int primary key, at timestamptz, span interval, days daterange, f float8, b bytea);
    select herald.watch('t', rows => true)`);
  const odd =
    "set datestyle = german; set intervalstyle = iso_8601; set extra_float_digits = -9; set bytea_output = escape";
  await db.writer.query(`${odd}; set timezone = 'Asia/Tokyo'; begin;
    insert into t values (1, now(), '1 day', '[2030-01-02,)', pi(), 'a')`);
  const { txid } = (await db.writer.query("select pg_current_xact_id()::text as txid")).rows[0];
  await db.writer.query("commit; set timezone = 'America/Lima'");
  const [change] = await logged(db);
  expect(change).toMatchObject({
    txid,
    new: { span: "1 day", days: "[2030-01-02,)", f: Math.PI, b: "\\x61" },
  });
  const { rows } = await db.writer.query("select page from herald.read_rows('t')");
  expect(rows).toEqual([{ page: JSON.stringify([[change.key, change.new]]) }]);
});

test("pages end at their limits, and hold only the channel's rows", async () => {
  const db = await database(`${TABLE} insert into t select n, 'a.b', 'x' from generate_series(1, 6) n;
    insert into t values (7, null), (8, ''), (9, repeat('long', 99)), (10, '%null');
    create table n (tenant int, id int, primary key (tenant, id)); insert into n values (42, 2), (42, 1), (7, 3);
    select herald.watch('t', 't.{tenant}', condition => 'id <> 3', rows => true), herald.watch('n', 'n.x{tenant}y', rows => true)`);
  expect(await pages(db, "t.a%2Eb", 2)).toEqual([[1, 2], [4, 5], [6]]);
  expect(await pages(db, "t.a%2Eb", 5)).toEqual([[1, 2, 4, 5, 6]]);
  expect(await pages(db, "t.a%2Eb", 5, 1)).toEqual([[1], [2], [4], [5], [6]]);
  const [long] = await db.query("select herald.channel('t.{a}', array[repeat('long', 99)], true) as channel");
  const cases = {
    "t.%null": [7],
    "t.%empty": [8],
    [long?.channel]: [9],
    "t.%25null": [10],
    "n.x042y": [],
    "n.xay": [],
  };
  for (const [channel, ids] of Object.entries(cases))
    expect(await pages(db, channel), channel).toEqual([ids]);
  expect(await pages(db, "n.x42y", 1)).toEqual([[1], [2]]);

  await db.query("insert into t values (11, 'big', repeat('x', 8 * 1024 * 1024))");
  for (const [call, code] of Object.entries({
    "'t.big'": "54000",
    "'t.a.b'": "42704",
    "'t.a', 'junk'": "22023",
    "'t.a', '{x}'": "22023",
    "'t.a', '{1,2}'": "22023",
    "'t.a', '{NULL}'": "22023",
    "'t.a', null, 10001": "22023",
  })) {
    await expect(db.query(`select * from herald.read_rows(${call})`), call).rejects.toMatchObject({ code });
  }
});

test("a key of an extension's type is paged in its own order", async () => {
  const db = await database(`create schema extra; create extension citext schema extra;
    create table t (id extra.citext primary key); insert into t values ('a'), ('B'), ('c'); select herald.watch('t', rows => true)`);
  expect(await pages(db, "t", 1)).toEqual([["a"], ["B"], ["c"]]);
});

test("a listener reads past row-level security, as the table's owner and never as the schema's", async () => {
  const db = await database(
    `${TABLE} insert into t values (1, 'a'); alter table t enable row level security`,
  );
  const [owner, reader] = [await newRole(db), await newRole(db)];
  await db.query(
    `alter table t owner to ${owner.name}; grant create on schema public to ${owner.name}; ${WATCH}`,
  );
  const asReader = await db.session(reader.url);
  const read = () => asReader.query("select row_count from herald.read_rows('t.a')");
  await expect(read()).rejects.toMatchObject({ code: "42501" });
  await db.query(`select herald.grant_listen('${reader.name}')`);
  expect((await read()).rows).toEqual([{ row_count: 1 }]);

  const asOwner = await db.session(owner.url);
  const [own] = await db.query("select reader::text from herald.watch_functions");
  for (const [harm, repair, hint] of [
    [
      `alter function ${own?.reader} security invoker`,
      `alter function ${own?.reader} security definer`,
      /altered/,
    ],
    ["alter table t force row level security", "alter table t no force row level security", /forced/],
    ["alter table t disable trigger user", "alter table t enable trigger user", /disabled/],
    ["alter table t drop constraint t_pkey", "alter table t add primary key (id)", /need a key/],
  ] as const) {
    await asOwner.query(harm);
    await expect(read()).rejects.toMatchObject({ code: "55000", hint: expect.stringMatching(hint) });
    await asOwner.query(repair);
  }
  await asOwner.query("alter table t rename to u; alter table u rename tenant to org");
  expect((await read()).rows).toEqual([{ row_count: 1 }]);
});

test("rows need no superuser: the schema, the table and the reader can each have a role of their own", async () => {
  const db = await freshDatabase();
  const [installer, owner, reader] = [await newRole(db), await newRole(db), await newRole(db)];
  await db.query(`grant create on database ${db.name} to ${installer.name}, ${owner.name}`);
  await install(installer.url);
  const [asInstaller, asOwner] = [await db.session(installer.url), await db.session(owner.url)];
  await asInstaller.query(
    `select herald.grant_publish('${owner.name}'), herald.grant_listen('${reader.name}')`,
  );
  await asOwner.query(`create schema app; set search_path = app; ${TABLE} insert into t values (1, 'a')`);
  const advice = `grant usage on schema app to ${installer.name};`;
  await expect(asOwner.query(WATCH)).rejects.toThrow(advice);
  await asOwner.query(`${advice} ${WATCH} insert into t values (2, 'a')`);
  const asReader = await db.session(reader.url);
  expect((await asReader.query("select row_count from herald.read_rows('t.a')")).rows).toEqual([
    { row_count: 2 },
  ]);
  expect((await asReader.query("select compiled, problems from herald.watches")).rows).toEqual([
    { compiled: true, problems: [] },
  ]);
  expect(await logged(db)).toMatchObject([{ channel: "t.a", key: { id: 2 } }]);
});

test("rows are refused without a key, without every operation, or on a channel that another watch can name", async () => {
  const db = await database(
    `${TABLE} ${WATCH} create table u (id int primary key); create table keyless (id int)`,
  );
  const watch = (options: string) => db.query(`select herald.watch(${options}, rows => true)`);
  await expect(watch("'keyless'")).rejects.toThrow(/need a key/);
  await expect(watch("'u', operations => '{insert}'")).rejects.toThrow(/every change/);
  for (const channel of ["t.{id}", "t.x", "{id}.x", "t.x{id}"]) {
    await expect(watch(`'u', '${channel}'`), channel).rejects.toThrow(/same channel/);
  }
  await expect(watch("'t', 't.{id}', name => 'other'")).rejects.toThrow(/same channel/);
  for (const channel of ["t", "t.{id}.x", "u{id}.x"]) await watch(`'u', '${channel}'`);
  expect(await db.problems()).toEqual([]);
  await watch("'t', 't.{note}'");
  expect(await db.problems()).toEqual([expect.stringContaining("create index on public.t (note, id);")]);
});

test("reload, a changed watch and unwatch reload the template, and an unchanged watch does not", async () => {
  const db = await database(`${TABLE} ${WATCH}`);
  const told = async (sql: string) => {
    await db.query(sql);
    return reloaded(db);
  };
  expect(await reloaded(db)).toEqual([]);
  expect(await told("select herald.reload('t')")).toEqual(["t.{1}"]);
  expect(await told(WATCH)).toEqual([]);
  expect(await told("select herald.watch('t', 't.{tenant}', '{note}', rows => true)")).toEqual(["t.{1}"]);
  expect(await told("select herald.watch('t', 't.{note}', '{note}', rows => true)")).toEqual(["t.{1}"]);
  expect(await told("select herald.unwatch('t')")).toEqual(["t.{1}"]);
  await expect(db.query("select herald.reload('t')")).rejects.toThrow(/no watch with rows/);
  // Whoever has listened since the unwatch has missed the changes in between.
  expect(await told(WATCH)).toEqual(["t.{1}"]);
  expect(await logged(db)).toEqual([]);
});

test("a watch whose condition has lost a column is still listed, with that problem", async () => {
  const db = await database(
    `${TABLE} select herald.watch('t', condition => 'note > tenant'); alter table t drop note`,
  );
  expect(await db.query("select compiled, problems from herald.watches")).toEqual([
    { compiled: false, problems: ["The column note is gone. Watch the table again."] },
  ]);
});
