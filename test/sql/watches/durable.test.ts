// What a durable watch puts in the log, and how watches come through a dump.
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { expect, test } from "vitest";
import { freshDatabase } from "../../support/database.ts";
import { onEachServer, onSystemServer, systemBinDir } from "../../support/versions.ts";
import { installed, listener, logged, newRole } from "../servers.ts";

const WATCHED = `create table t (id int primary key, tenant text, note text, j json);
  select herald.watch('t', 't.{tenant}', durable => true);`;

const program = (name: string) => join(systemBinDir ?? "", name);

onEachServer((url) => {
  test("a durable watch writes each change to the log, and nothing to NOTIFY", async () => {
    const db = await installed(url(), WATCHED, ["t.a", "t.b"]);
    expect(
      await db.after(`insert into t values (1, 'a', null, e'[1,\\n2]'), (2, 'c', null, null); update t set tenant = 'b' where id = 1;
        update t set note = note; update t set note = 'x' where id = 2; truncate t`),
    ).toEqual([]);
    const changes = await logged(db);
    expect(changes[0]).toEqual({
      ...{ channel: "t.a", op: "insert", schema: "public", table: "t", key: { id: 1 } },
      ...{ new: { id: 1, tenant: "a", note: null, j: [1, 2] }, old: null },
    });
    const brief = changes.map(({ channel, op }) => `${channel} ${op}`);
    expect(brief.slice(1, 5)).toEqual(["t.c insert", "t.a delete", "t.b insert", "t.c update"]);
    expect(brief.slice(5).sort()).toEqual(["t.b truncate", "t.c truncate"]);
  });

  test("the log takes rows and channels too big for NOTIFY, and the key of a row too big for itself", async () => {
    const db = await installed(url(), WATCHED);
    await db.query(`insert into t values
      (1, repeat('a', 253), repeat('n', 8000)), (2, repeat('a', 254), null), (3, 'a', repeat('x', 1048576))`);
    expect(await logged(db)).toMatchObject([
      { channel: `t.${"a".repeat(253)}`, new: { note: "n".repeat(8000) } },
      { channel: expect.stringMatching(/^t\.%#.{21}$/) },
      { key: { id: 3 }, new: null, truncated: true },
    ]);
  });

  test("any owner can watch a table, but a durable watch takes the grant to publish", async () => {
    const db = await installed(url(), "create table t (id int primary key) partition by range (id)");
    const role = await newRole(db);
    await db.query(`alter table t owner to ${role.name}; grant create on schema public to ${role.name}`);
    const owner = await db.session(role.url);
    await owner.query("select herald.watch('t')");
    await expect(owner.query("select herald.watch('t', durable => true)")).rejects.toThrow(
      `select herald.grant_publish('${role.name}');`,
    );
    await db.query("select herald.grant_publish($1)", [role.name]);
    await owner.query(`select herald.watch('t', durable => true);
      create table leaf partition of t default; insert into t values (1); truncate t`);
    expect(await logged(db)).toMatchObject([{ op: "insert", table: "t" }, { op: "truncate" }]);
  });
});

onSystemServer((url) => {
  test("after a restore without privileges, the advised mend lets roles write and keeps the log closed", async () => {
    const db = await installed(url(), WATCHED);
    const copy = await freshDatabase(url());
    const dump = execFileSync(program("pg_dump"), ["--no-privileges", db.url]);
    execFileSync(program("psql"), ["-qX", "-v", "ON_ERROR_STOP=1", copy.url], { input: dump });
    const role = await newRole(copy);
    await copy.query(`grant insert on t to ${role.name}`);

    const [watch] = await copy.query("select problems from herald.watches");
    await copy.query(watch?.problems[0].split("run: ")[1]);
    const writer = await copy.session(role.url);
    await writer.query("insert into t values (1, 'a')");
    expect(await logged(copy)).toMatchObject([{ channel: "t.a" }]);
    const open = await writer.query(`select proname from pg_proc
      where pronamespace = 'herald'::regnamespace and prosecdef and has_function_privilege(oid, 'execute')`);
    expect(open.rows).toEqual([{ proname: "schema_version" }]);
    expect((await writer.query("select problems from herald.watches")).rows).toEqual([{ problems: [] }]);
  });

  test("a restored watch is still compiled, and serves its rows", async () => {
    const db = await installed(
      url(),
      `create table t (junk int, id int primary key); alter table t drop junk; insert into t values (1);
       select herald.watch('t', rows => true)`,
    );
    const copy = await freshDatabase(url());
    const dump = execFileSync(program("pg_dump"), [db.url]);
    execFileSync(program("psql"), ["-qX", "-v", "ON_ERROR_STOP=1", copy.url], { input: dump });
    expect(
      await copy.query("select compiled, problems, page from herald.watches, herald.read_rows('t')"),
    ).toEqual([{ compiled: true, problems: [], page: '[[{"id":1},{"id":1}]]' }]);
  });

  test("watches work on after a dump and restore, where columns have new positions", async () => {
    const db = await installed(
      url(),
      `create table t (junk int, id int primary key, tenant text, note text) partition by hash (id);
       create table leaf partition of t for values with (modulus 1, remainder 0);
       create table u (junk int, tenant text, other text);
       alter table t drop junk; alter table u drop junk;
       select herald.watch('t', 't.{tenant}', '{note}', condition => 'id > 0', durable => true), herald.watch('u', 'u.{tenant}');
       alter table t rename to renamed; alter table u rename tenant to org`,
    );
    const copy = await freshDatabase(url());
    const dump = execFileSync(program("pg_dump"), [db.url]);
    execFileSync(program("psql"), ["-qX", "-v", "ON_ERROR_STOP=1", copy.url], { input: dump });

    const ear = await listener(copy.url, ["u.b", "u.%null"]);
    await copy.query(
      "insert into renamed values (1, 'a', 'x'), (0, 'a', 'x'); truncate leaf; insert into u values ('a', 'b')",
    );
    expect(await logged(copy)).toMatchObject([
      { channel: "t.a", table: "renamed", key: { id: 1 }, new: { note: "x" } },
      { channel: "t.a", op: "truncate" },
    ]);
    // "other" now stands where "tenant" stood, and must not be taken for it.
    expect(await ear.heard()).toMatchObject([{ channel: "u.%null" }]);
    expect(await copy.query(`select "table", problems from herald.watches order by 1`)).toEqual([
      { table: "renamed", problems: [expect.stringContaining("select herald.compile_watches();")] },
      { table: "u", problems: ["The column tenant is gone. Watch the table again."] },
    ]);
  });
});
