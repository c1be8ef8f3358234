// herald.watch on real tables: its options, odd tables, every kind of write, and changes to the table.
import * as fc from "fast-check";
import { describe, expect, test } from "vitest";
import { onEachServer, utf8Test } from "../../support/versions.ts";
import { installed, newRole } from "../servers.ts";

const TABLE = "create table t (id int primary key, tenant text, note text);";
const WATCHED = `${TABLE} select herald.watch('t');`;
const BY_TENANT = `${TABLE} select herald.watch('t', channel => 't.{tenant}');`;
const TENANTS = ["t.a", "t.b", "t.%null"];

onEachServer((url) => {
  describe("changes", () => {
    test("an insert, an update, a delete and a truncate arrive with their key and rows", async () => {
      const db = await installed(url(), WATCHED);
      const first = { id: 1, tenant: "a", note: null };
      const second = { ...first, note: "x" };
      const common = { channel: "t", schema: "public", table: "t", key: { id: 1 } };
      expect(
        await db.after("insert into t values (1, 'a'); update t set note = 'x'; delete from t; truncate t"),
      ).toEqual([
        { ...common, op: "insert", new: first, old: null },
        { ...common, op: "update", new: second, old: first },
        { ...common, op: "delete", new: null, old: second },
        { ...common, op: "truncate", key: null, new: null, old: null },
      ]);
    });

    test("equal changes in one transaction all arrive, and those rolled back do not", async () => {
      const db = await installed(url(), "create table t (n int); select herald.watch('t')");
      const changes = await db.after(`begin;
        insert into t values (1), (1); savepoint s; insert into t values (2); rollback to s;
        savepoint s; insert into t values (1); release s;
        update t set n = 3; update t set n = 1; update t set n = 3;
        delete from t; truncate t; insert into t values (1); truncate t; commit`);
      expect(changes.map(({ op }) => op[0]).join("")).toBe("iiiuuuuuuuuudddtit");
      expect(changes[0].key).toBeNull();
    });

    test("an update that changes nothing sends nothing, even on types with no equality", async () => {
      const db = await installed(
        url(),
        `create table t (j json, p point, n numeric); insert into t values ('{"a":1}', '(1,2)', 1.0);
         select herald.watch('t')`,
      );
      expect(await db.brief("update t set j = j, p = p")).toEqual([]);
      expect(await db.brief(`update t set j = '{"a":2}'; update t set n = 1.00`)).toEqual([
        "t update",
        "t update",
      ]);
    });

    test("a changed key is named beside the new one, even when it is not a watched column", async () => {
      const db = await installed(
        url(),
        `${TABLE} insert into t values (1); select herald.watch('t', columns => '{note}')`,
      );
      expect(await db.after("update t set id = 2")).toMatchObject([
        { op: "update", key: { id: 2 }, oldKey: { id: 1 } },
      ]);
    });

    test("upserts, writable CTEs, MERGE, COPY and cascades are all reported", async () => {
      const db = await installed(
        url(),
        `create table parent (id int primary key); insert into parent values (1);
         create table t (id int primary key, parent int default 1 references parent on delete cascade on update cascade);
         select herald.watch('t')`,
      );
      expect(await db.brief("insert into t values (1, null)")).toEqual(["t insert 1"]);
      expect(
        await db.brief("insert into t values (1), (2) on conflict (id) do update set parent = 1"),
      ).toEqual(["t update 1", "t insert 2"]);
      expect(
        await db.brief(
          "with gone as (delete from t where id = 2 returning id) insert into t select id + 1 from gone",
        ),
      ).toEqual(["t delete 2", "t insert 3"]);
      // MERGE came with PostgreSQL 15.
      const [{ server_version_num: version }] = await db.query("show server_version_num");
      const merge = `merge into t using (values (3), (4)) v (id) on t.id = v.id
        when matched then delete when not matched then insert values (v.id)`;
      expect(
        await db.brief(version >= 150000 ? merge : "delete from t where id = 3; insert into t values (4)"),
      ).toEqual(["t delete 3", "t insert 4"]);
      expect(await db.brief("copy t (id) from program 'echo 5'")).toEqual(["t insert 5"]);
      expect(await db.brief("update parent set id = 2")).toEqual(["t update 1", "t update 4", "t update 5"]);
      expect(await db.brief("delete from parent")).toEqual(["t delete 1", "t delete 4", "t delete 5"]);
      expect(await db.brief("truncate parent cascade")).toEqual(["t truncate"]);
    });

    test("a change arrives before the one that another trigger makes in answer to it", async () => {
      const db = await installed(
        url(),
        `${WATCHED}
         create function stamp() returns trigger language plpgsql as
           $$ begin update t set note = 'seen' where id = new.id; return null; end $$;
         create trigger "A" after insert on t for each row execute function stamp()`,
      );
      expect(await db.brief("insert into t values (1)")).toEqual(["t insert 1", "t update 1"]);
    });
  });

  describe("size and content", () => {
    utf8Test("a row of 2,000 emoji commits, and its key arrives", async () => {
      const db = await installed(url(), WATCHED);
      const changes = await db.after(`insert into t values (1, 'a', repeat('😀', 2000));
        update t set tenant = 'b'; update t set tenant = 'b'; update t set note = ''; delete from t`);
      const cut = { key: { id: 1 }, new: null, old: null, truncated: true };
      expect(changes).toMatchObject([
        { op: "insert", ...cut },
        { op: "update", ...cut },
        { op: "update", ...cut },
        { op: "delete" },
      ]);
      expect(changes[3].truncated).toBeUndefined();
    });

    test("a row is sent whole up to exactly 7,999 bytes", async () => {
      const db = await installed(url(), WATCHED);
      for (let size = 7860; size < 7890; size++) {
        await db.writer.query("insert into t values ($1, null, repeat('x', $1))", [size]);
      }
      const sizes = (await db.raw()).map(({ payload }) => payload?.length ?? 0);
      expect(sizes).toHaveLength(30);
      expect(Math.max(...sizes)).toBe(7999);
      expect(sizes.at(-1)).toBeLessThan(200);
    });

    test("a key too big for NOTIFY is left out too", async () => {
      const db = await installed(url(), "create table t (id text primary key); select herald.watch('t')");
      expect(await db.after("insert into t values (repeat('k', 9000))")).toMatchObject([
        { op: "insert", key: null, truncated: true },
      ]);
    });

    test("numbers keep every digit", async () => {
      const db = await installed(
        url(),
        "create table t (id bigint primary key, n numeric); select herald.watch('t')",
      );
      await db.writer.query("insert into t values (9007199254740993, 0.12345678901234567890123)");
      const [message] = await db.raw();
      expect(message?.payload).toContain('"key":{"id":9007199254740993}');
      expect(message?.payload).toContain("0.12345678901234567890123");
    });

    test("columns of any type arrive as Postgres writes them in JSON", async () => {
      const db = await installed(
        url(),
        `create domain positive as int check (value > 0); create type mood as enum ('ok'); create type pair as (a int, b text);
         create table t (
           id positive generated always as (n + 1) stored, n int, m mood, p pair, list int[][], bytes bytea, j json,
           f float8, r int4range, "new" text, "a ""b"", {c}" text, primary key (m, id) include (n));
         select herald.watch('t')`,
      );
      await db.writer.query("set standard_conforming_strings = on; set bytea_output = hex");
      const [change] = await db.after(
        `insert into t values (default, 1, 'ok', '(1,x)', '{{1},{2}}', '\\x00ff', '[1]', 'NaN', '[1,3)', e'a\\n"', '\\')`,
      );
      expect(change.key).toEqual({ m: "ok", id: 2 });
      expect(change.new).toEqual({
        ...{
          id: 2,
          n: 1,
          m: "ok",
          p: { a: 1, b: "x" },
          list: [[1], [2]],
          bytes: "\\x00ff",
          j: [1],
          f: "NaN",
        },
        ...{ r: "[1,3)", new: 'a\n"', 'a "b", {c}': "\\" },
      });
    });

    test.for(['"\\u0000"', '"\\ud800"', "1e1000000"])(
      "the json %s, which jsonb refuses, fails no write",
      async (json) => {
        const db = await installed(
          url(),
          "create table t (id int primary key, tenant text, j json); select herald.watch('t', 't.{tenant}')",
          TENANTS,
        );
        const row = { j: JSON.parse(json) };
        expect(await db.after("insert into t values (1, 'a', $1)", [json])).toMatchObject([{ new: row }]);
        await db.query("alter table t rename to u");
        expect(await db.after("update u set j = '1'")).toMatchObject([
          { channel: "t.a", key: { id: 1 }, old: row },
        ]);
        await db.query("alter table u rename to t");
        await db.query("select herald.watch('t', 't.{tenant}', '{tenant}')");
        expect(await db.after("insert into t values (2, 'a', $1)", [json])).toMatchObject([
          { new: { tenant: "a" } },
        ]);
      },
    );

    test("a cast to json that raises fails no write, even in the key", async () => {
      const db = await installed(
        url(),
        `create type mood as enum ('ok');
         create function refuse(mood) returns json language plpgsql as $$ begin raise 'no'; end $$;
         create cast (mood as json) with function refuse;
         create table t (id mood primary key, other mood); select herald.watch('t')`,
      );
      expect(await db.after("insert into t values ('ok', 'ok')")).toMatchObject([
        { key: { id: "ok" }, truncated: true },
      ]);
    });
  });

  describe("options", () => {
    test("only the listed columns are sent, and only their changes count", async () => {
      const db = await installed(url(), `${TABLE} select herald.watch('t', columns => '{tenant}')`);
      const changes = await db.after(
        "insert into t values (1, 'a', repeat('x', 9000)); update t set note = 'y'; update t set tenant = 'b'",
      );
      expect(changes.map((change) => [change.key, change.old, change.new])).toEqual([
        [{ id: 1 }, null, { tenant: "a" }],
        [{ id: 1 }, { tenant: "a" }, { tenant: "b" }],
      ]);
    });

    test("only the listed operations are sent", async () => {
      const db = await installed(
        url(),
        `${TABLE} select herald.watch('t', operations => '{DELETE, insert}')`,
      );
      const writes = "insert into t values (1); update t set note = 'x'; delete from t; truncate t";
      expect(await db.brief(writes)).toEqual(["t insert 1", "t delete 1"]);
      await db.query("select herald.watch('t', operations => '{truncate}')");
      expect(await db.brief(writes)).toEqual(["t truncate"]);
    });

    test("a row enters a condition as an insert, and leaves it as a delete", async () => {
      const db = await installed(
        url(),
        `${TABLE} create function is_open(text) returns boolean return $1 like 'open%';
         select herald.watch('t', condition => 'is_open(t.NOTE) -- why')`,
      );
      const changes = await db.after(`set search_path = '';
        insert into public.t values (1), (2); update public.t set note = 'open' where id = 1;
        update public.t set note = 'open!' where id = 1; update public.t set note = 'secret'; delete from public.t`);
      expect(changes.map((change) => [change.op, change.old?.note, change.new?.note])).toEqual([
        ["insert", undefined, "open"],
        ["update", "open", "open!"],
        ["delete", "open!", undefined],
      ]);
    });

    test("a condition that raises fails no write, and gives away only the key", async () => {
      const db = await installed(url(), `${TABLE} select herald.watch('t', condition => 'note::int > 1')`);
      expect(await db.after("insert into t values (1, 'a', 'x')")).toMatchObject([
        { key: { id: 1 }, new: null, truncated: true },
      ]);
      expect(db.warnings).toEqual([expect.stringMatching(/condition on "?public"?\."?t"? failed/)]);
    });

    test("a wrong option fails at watch, and leaves the earlier watch as it was", async () => {
      const db = await installed(url(), `${WATCHED} create view v as select 1`);
      const wrong = {
        "'nowhere'": /does not exist/,
        null: /cannot be watched/,
        "'v'": /cannot be watched/,
        "'herald.migrations'": /cannot be watched/,
        "'t', ''": /not empty/,
        "'t', repeat('x', 64)": /at most 63 bytes/,
        "'t', repeat('x', 41) || '{id}'": /at most 40 bytes before/,
        "'t', 't.{nope}'": /no column "nope". Use one of: id, tenant, note/,
        "'t', 't.{id'": /braces only around/,
        "'t', 't.{}'": /braces only around/,
        "'t', 't.{id}-{tenant}'": /a dot between two columns/,
        "'t', columns => '{ctid}'": /no column "ctid"/,
        "'t', columns => '{null}'": /no column/,
        "'t', operations => '{upsert}'": /operations .* not valid/,
        "'t', operations => '{}'": /operations .* not valid/,
        "'t', operations => '{null}'": /operations .* not valid/,
        "'t', condition => 'nope = 1'": /column "nope" does not exist/,
        "'t', condition => 'id'": /must be type boolean/,
        "'t', condition => 'new.id = 1'": /condition .* not valid/,
        "'t', condition => ''": /condition .* not valid/,
      };
      for (const [options, message] of Object.entries(wrong)) {
        await expect(db.query(`select herald.watch(${options})`), options).rejects.toThrow(message);
      }
      expect(await db.brief("insert into t values (1)")).toEqual(["t insert 1"]);
    });

    test("watching again, even at once, leaves one watch, and unwatch leaves nothing", async () => {
      const db = await installed(url(), TABLE, ["t", "u"]);
      await Promise.all([1, 2, 3, 4].map(() => db.query("select herald.watch('t')")));
      expect(await db.brief("insert into t values (1)")).toEqual(["t insert 1"]);
      await db.query("select herald.watch('t', 'u', '{id}', '{update,insert}', 'id > 0')");
      expect(await db.brief("insert into t values (2)")).toEqual(["u insert 2"]);
      expect(await db.query("select * from herald.watches")).toEqual([
        {
          ...{
            schema: "public",
            table: "t",
            channel: "u",
            columns: ["id"],
            operations: ["insert", "update"],
          },
          ...{ condition: "id > 0", durable: false, enabled: true, problems: [] },
          ...{
            name: null,
            rows: false,
            compiled: true,
            function: expect.stringMatching(/^"?herald"?\."?watch_t_/),
          },
        },
      ]);
      expect(await db.query("select herald.unwatch('t') a, herald.unwatch('t') b")).toEqual([
        { a: true, b: false },
      ]);
      expect(await db.query("select from pg_trigger where tgrelid = 't'::regclass")).toEqual([]);
      expect(await db.query("select from herald.watch_functions")).toEqual([]);
    });

    test("watching from a snapshot that is older than the last watch still leaves one", async () => {
      const db = await installed(url(), TABLE, ["t", "u"]);
      await db.writer.query("begin isolation level repeatable read; select 1");
      await db.query("select herald.watch('t', durable => true)");
      await db.writer.query("select herald.watch('t', 'u'); commit");
      expect(await db.brief("insert into t values (1); truncate t")).toEqual(["u insert 1", "u truncate"]);
      expect(await db.query("select from herald.pending")).toEqual([]);
    });

    test("the list shows a disabled trigger, and forgets a dropped table", async () => {
      const db = await installed(url(), `${WATCHED} alter table t disable trigger user`);
      expect(await db.query("select enabled from herald.watches")).toEqual([{ enabled: false }]);
      expect((await db.problems())[0]).toMatch(/is disabled/);
      expect(await db.query("drop table t; select from herald.watches")).toEqual([]);
    });
  });

  describe("channels", () => {
    utf8Test("a table of any name, in any schema, gets a channel that can be listened to", async () => {
      const db = await installed(url(), "");
      const long = "é".repeat(31);
      const tables = [
        ["public", "Order Items", "Order Items"],
        ["public", `a"; select '%s\\ $$ --`, `a"; select '%s\\ $$ --`],
        ["my.app", "select", "my.app.select"],
        ["public", "{id}", "%7Bid%7D"],
        [long, long, expect.stringMatching(/^é{20}%#[\w-]{21}$/)],
      ];
      for (const [schema, table, expected] of tables) {
        const name = [schema, table].map((part) => db.writer.escapeIdentifier(part));
        await db.query(`create schema if not exists ${name[0]};
          create table ${name.join(".")} ("it's ""id""" int primary key) partition by hash ("it's ""id""");
          create table ${name[0]}.part_${table.length} partition of ${name.join(".")} for values with (modulus 1, remainder 0)`);
        const [row] = await db.query("select herald.watch($1) as channel", [name.join(".")]);
        expect(row?.channel).toEqual(expected);
        await db.listen(row?.channel);
        expect(
          await db.after(`insert into ${name.join(".")} values (1); truncate ${name.join(".")}`),
        ).toMatchObject([
          { schema, table, key: { 'it\'s "id"': 1 } },
          { schema, table, op: "truncate" },
        ]);
      }
    });

    test("a row that moves leaves one channel as a delete, and enters the other as an insert", async () => {
      const db = await installed(url(), `${BY_TENANT} insert into t values (1, 'a', 'of a')`, TENANTS);
      const changes = await db.after("update t set id = 2, tenant = 'b', note = 'of b'");
      expect(changes).toMatchObject([
        { channel: "t.a", op: "delete", key: { id: 1 }, old: { note: "of a" }, new: null },
        { channel: "t.b", op: "insert", key: { id: 2 }, new: { note: "of b" }, old: null },
      ]);
      expect(changes.some((change) => "oldKey" in change)).toBe(false);
      expect(await db.brief("update t set tenant = null")).toEqual(["t.b delete 2", "t.%null insert 2"]);
    });

    test("odd values are escaped, and long ones replaced, as herald.channel tells", async () => {
      const db = await installed(url(), BY_TENANT);
      const cases = [
        ["a.b", "t.a%2Eb"],
        ["*", "t.%2A"],
        [">", "t.%3E"],
        ["", "t.%empty"],
        ["%null", "t.%25null"],
        ["x".repeat(61), `t.${"x".repeat(61)}`],
        ["é".repeat(500), expect.stringMatching(/^t\.%#[\w-]{21}$/)],
      ];
      for (const [id, [tenant, expected]] of cases.entries()) {
        const [row] = await db.query("select herald.channel('t.{tenant}', $1) as channel", [[tenant]]);
        expect(row?.channel).toEqual(expected);
        await db.listen(row?.channel);
        expect(await db.after("insert into t values ($1, $2)", [id, tenant])).toMatchObject([
          { channel: expected },
        ]);
      }
    });

    utf8Test("different values never share a channel, nor add a part or a wildcard to it", async () => {
      const db = await installed(url(), "");
      const unit = fc.constantFrom(".", "%", "2E", "*", ">", "{2}", "null", "a", "é".repeat(12));
      const value = fc.option(fc.string({ unit, maxLength: 4 }), { freq: 20 });
      const pairs = new Set(
        await fc.sample(
          fc.tuple(value, value).map((pair) => JSON.stringify(pair)),
          { seed: 7, numRuns: 3000 },
        ),
      );
      const channels = await db.query(
        "select herald.channel('t.{a}.x_{b}', array[pair ->> 0, pair ->> 1]) c from unnest($1::jsonb[]) pair",
        [[...pairs]],
      );
      expect(new Set(channels.map(({ c }) => c)).size).toBe(pairs.size);
      expect(
        channels.filter(({ c }) => Buffer.byteLength(c) > 63 || !/^t\.[^.*>]+\.x_[^.*>]+$/.test(c)),
      ).toEqual([]);
    });

    test("a truncate reaches each channel that had rows", async () => {
      const db = await installed(
        url(),
        `${BY_TENANT} insert into t values (1, 'a'), (2, 'a'), (3, null)`,
        TENANTS,
      );
      expect((await db.brief("truncate t")).sort()).toEqual(["t.%null truncate", "t.a truncate"]);
    });

    test("a truncate whose snapshot may hide a tenant is refused, unless the watch need not tell tenants", async () => {
      const db = await installed(url(), BY_TENANT, ["t"]);
      await db.writer.query("begin isolation level repeatable read; select 1");
      await db.query("insert into t values (1, 'a')");
      await expect(db.writer.query("truncate t")).rejects.toThrow(/repeatable read.*Use DELETE/);
      const truncate = "begin isolation level repeatable read; truncate t; commit";
      await db.writer.query("rollback; select herald.watch('t', 't.{tenant}', operations => '{insert}')");
      expect(await db.brief(truncate)).toEqual([]);
      await db.query("select herald.watch('t')");
      expect(await db.brief(truncate)).toEqual(["t truncate"]);
    });
  });

  describe("partitions and heirs", () => {
    const PARTITIONED = `create table t (id int primary key, tenant text) partition by range (id);
      create table low partition of t for values from (0) to (10);
      create table mid partition of t for values from (10) to (20) partition by range (id);
      create table leaf partition of mid default;`;

    test("writes through the parent or a partition are the parent's, and a move is a delete and an insert", async () => {
      const db = await installed(url(), `${PARTITIONED} select herald.watch('t')`);
      const changes = await db.after(
        "insert into t values (1); insert into leaf values (11); update t set id = 12 where id = 1",
      );
      expect(changes.map(({ table, op, key }) => `${table} ${op} ${key.id}`)).toEqual([
        ...["t insert 1", "t insert 11", "t delete 1", "t insert 12"],
      ]);
      expect(await db.after("alter table t rename to u; delete from leaf where id = 11")).toMatchObject([
        { table: "u" },
      ]);
    });

    test("a truncate is reported once, and names the partition if it was of one alone", async () => {
      const db = await installed(url(), `${PARTITIONED} select herald.watch('t')`);
      const changes = await db.after("truncate t; truncate low; truncate mid; truncate leaf; truncate t");
      expect(changes.map(({ table, partition }) => `${table} ${partition?.table}`)).toEqual([
        ...["t undefined", "t low", "t mid", "t leaf", "t undefined"],
      ]);
    });

    test("a partition attached later is reported, and a detached one is not", async () => {
      const db = await installed(
        url(),
        `${PARTITIONED} select herald.watch('t');
         create table high (tenant text, id int not null); alter table t attach partition high default;
         alter table t detach partition low`,
      );
      expect(
        await db.brief("insert into high values ('a', 50); insert into low values (1); truncate low"),
      ).toEqual(["t insert 50"]);
      expect(await db.problems()).toEqual([
        "public.high joined later, so a truncate of it alone is not reported.",
      ]);
      await db.query("select herald.watch('t')");
      expect(await db.brief("truncate high")).toEqual(["t truncate"]);
      expect(await db.query("select herald.unwatch('t'); select from herald.watch_triggers")).toEqual([]);
    });

    test("a partition can have a watch of its own beside its parent's", async () => {
      const db = await installed(url(), `${PARTITIONED} select herald.watch('t'), herald.watch('mid')`, [
        "t",
        "mid",
      ]);
      const tables = async (sql: string) =>
        (await db.after(sql)).map(({ channel, table }) => `${channel} ${table}`).sort();
      expect(await tables("insert into t values (1), (11)")).toEqual(["mid mid", "t t", "t t"]);
      expect(await tables("truncate t")).toEqual(["mid mid", "t t"]);
      expect(await tables("select herald.unwatch('mid'); insert into t values (11)")).toEqual(["t t"]);
    });

    test("the rows of an heir are reported as the parent's, while it is one", async () => {
      const db = await installed(
        url(),
        `${TABLE} create table heir (extra int) inherits (t); select herald.watch('t')`,
      );
      expect(
        await db.after("insert into heir values (1); update t set note = 'x'; truncate only t"),
      ).toMatchObject([
        { table: "t", op: "insert", key: { id: 1 } },
        { table: "t", op: "update" },
        { table: "t", op: "truncate", partition: { table: "t" } },
      ]);
      expect(
        await db.brief("alter table heir no inherit t; delete from heir; create table late () inherits (t)"),
      ).toEqual([]);
      expect(await db.problems()).toEqual(["public.late joined later, so its changes are not reported."]);
    });
  });

  describe("a table altered after it was watched", () => {
    test("added, dropped, retyped and renamed columns, and a new name, show in the next change", async () => {
      const db = await installed(url(), WATCHED);
      const [, change] = await db.after(`insert into t values (1);
        alter table t add extra int, drop note, alter id type bigint; alter table t rename id to code;
        create schema s; alter table t rename to u; alter table u set schema s; insert into s.u values (2, 'a', 3)`);
      expect(change).toEqual({
        ...{ channel: "t", op: "insert", schema: "s", table: "u", key: { code: 2 } },
        ...{ new: { code: 2, tenant: "a", extra: 3 }, old: null },
      });
    });

    test("the key follows the primary key, or else the replica identity", async () => {
      const db = await installed(
        url(),
        "create table t (a int not null, b int not null); select herald.watch('t')",
      );
      const key = async (sql: string) =>
        (await db.after(`${sql}; insert into t values (1, 2); delete from t`))[0].key;
      expect(await key("alter table t add primary key (a)")).toEqual({ a: 1 });
      await db.query("select herald.watch('t')");
      expect(await key("alter table t drop constraint t_pkey, add primary key (a, b)")).toEqual({
        a: 1,
        b: 2,
      });
      expect(await key("alter table t drop constraint t_pkey")).toBeNull();
      expect(
        await key("create unique index i on t (b); alter table t replica identity using index i"),
      ).toEqual({ b: 2 });
    });

    test("the channel, the columns and the condition follow a rename", async () => {
      const db = await installed(
        url(),
        `${TABLE} select herald.watch('t', 't.{tenant}', '{note}', condition => 'note <> ''skip''');
         alter table t rename tenant to org; alter table t rename note to text`,
        TENANTS,
      );
      expect(
        await db.after("insert into t values (1, 'a', 'x'), (2, 'a', 'skip'); truncate t"),
      ).toMatchObject([
        { channel: "t.a", new: { text: "x" } },
        { channel: "t.a", op: "truncate" },
      ]);
      expect(await db.problems()).toHaveLength(2);
    });

    test("a column that takes over a name takes over its part in the watch", async () => {
      const db = await installed(
        url(),
        `${BY_TENANT} alter table t rename tenant to was; alter table t add tenant text`,
        TENANTS,
      );
      expect(await db.brief("insert into t (id, was, tenant) values (1, 'a', 'b')")).toEqual([
        "t.b insert 1",
      ]);
    });

    test("with the channel's column dropped, writes go on, reach no tenant, and warn", async () => {
      const db = await installed(
        url(),
        `${TABLE} select herald.watch('t', 't.{tenant}', '{id,note}'); alter table t drop tenant, drop note, add other text`,
        TENANTS,
      );
      const [insert, truncate] = await db.after("insert into t values (1, 'a'); truncate t");
      expect([insert.channel, insert.new, truncate.channel]).toEqual(["t.%null", { id: 1 }, "t.%null"]);
      expect(db.warnings).toEqual([expect.stringContaining("Watch it again")]);
      expect((await db.problems()).sort()).toEqual([
        "The column note is gone. Watch the table again.",
        "The column tenant is gone. Watch the table again.",
      ]);
    });
  });

  describe("rights", () => {
    test("a role that may only write is reported, under row-level security too", async () => {
      const db = await installed(
        url(),
        `create schema s; create table s.t (id int primary key, tenant text) partition by hash (id);
         create table leaf partition of s.t for values with (modulus 1, remainder 0);
         select herald.watch('s.t', 't.{tenant}', condition => 'id > 0');
         alter table leaf enable row level security; create policy p on leaf for insert with check (true)`,
        TENANTS,
      );
      const { name } = await newRole(db);
      await db.query(`grant insert on leaf to ${name}`);
      expect(
        await db.brief(`set role ${name}; set row_security = on; insert into leaf values (1, 'a')`),
      ).toEqual(["t.a insert 1"]);
      await expect(db.after("select herald.watch('leaf')")).rejects.toThrow(/Only the owner/);
    });

    test("a truncate tells every tenant whoever runs it, unless forced row-level security may hide one", async () => {
      const db = await installed(url(), TABLE, TENANTS);
      const [owner, writer] = [await newRole(db), await newRole(db)];
      await db.query(`alter table t owner to ${owner.name}; grant truncate on t to public;
        insert into t values (1, 'a'), (2, 'b'); select herald.watch('t', 't.{tenant}');
        alter table t enable row level security, force row level security; create policy p on t using (tenant = 'a')`);
      const truncate = `set role ${writer.name}; truncate t`;
      await expect(db.brief(truncate)).rejects.toThrow(/row-level security.*Use DELETE/);
      await db.query("alter table t no force row level security");
      expect((await db.brief(truncate)).sort()).toEqual(["t.a truncate", "t.b truncate"]);
    });

    test("a writer's search_path changes nothing, and every function pins its own", async () => {
      const db = await installed(
        url(),
        `${WATCHED} create function to_jsonb(t) returns jsonb return '{"id": 666}'::jsonb`,
      );
      expect(await db.brief("set search_path = public, pg_catalog; insert into t values (1)")).toEqual([
        "t insert 1",
      ]);
      expect(
        await db.query(`select proname from pg_proc
          where pronamespace = 'herald'::regnamespace and prosqlbody is null and coalesce(proconfig::text, '') !~ 'search_path='
          order by 1`),
      ).toEqual([{ proname: "append" }]);

      // herald.append qualifies its names instead.
      await db.writer.query(`create function pg_try_advisory_xact_lock_shared(int, int) returns boolean return 1 / (random() * 0) > 0;
        create function pg_try_advisory_lock_shared(int, int) returns boolean return 1 / (random() * 0) > 0;
        create function pg_advisory_unlock_shared(int, int) returns boolean return 1 / (random() * 0) > 0;
        create temp table pending (channel text, payload text); select herald.append('a', 'b')`);
      expect(await db.query("select channel from herald.pending")).toEqual([{ channel: "a" }]);
    });
  });
});
