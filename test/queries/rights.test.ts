import pg from "pg";
import { expect, onTestFinished, test } from "vitest";
import { liveRows } from "../../src/index.ts";
import { install, uninstall } from "../../src/schema/install.ts";
import { newRole } from "../sql/servers.ts";
import { freshDatabase } from "../support/database.ts";
import { reader } from "../support/durable.ts";
import { queryDatabase, shows } from "./rig.ts";

const PRIVATE = (role) => `
  create table members (team int not null, user_id uuid not null, primary key (team, user_id));
  create table issues (id int primary key, team int not null, owner uuid);
  create function uid() returns uuid language sql stable as $$ select coalesce(
    nullif(current_setting('request.jwt.claim.sub', true), ''), current_setting('request.jwt.claims', true)::jsonb ->> 'sub')::uuid $$;
  alter table issues enable row level security;
  create policy team on issues to ${role} using (team in (select team from members where user_id = (select uid())));
  grant select on members, issues to ${role};
  insert into members values (1, '${ANN}'), (2, '${BO}');
  insert into issues values (1, 1), (2, 2);`;
const ANN = "00000000-0000-0000-0000-00000000000a";
const BO = "00000000-0000-0000-0000-00000000000b";
const MINE = (role) =>
  `select herald.watch_query('user.{sub}', 'select id from issues', key => '{id}', role => '${role}')`;

test("policies filter each user's rows, with no superuser and a worker that may only listen", async () => {
  const db = await freshDatabase();
  const [owner, member, gateway] = [await newRole(db), await newRole(db), await newRole(db)];
  await db.query(`grant create on database ${db.name} to ${owner.name}; grant all on schema public to ${owner.name};
    revoke create on schema public from public`);
  await install(owner.url);
  const asOwner = await db.session(owner.url);
  await asOwner.query(`${PRIVATE(member.name)} select herald.grant_listen('${gateway.name}')`);
  await expect(asOwner.query(MINE(member.name))).rejects.toThrow(/not a member of the role/);
  await db.query(`grant ${member.name} to ${owner.name}`);
  await asOwner.query(MINE(member.name));
  expect(await db.query("select has_schema_privilege($1, 'herald', 'create') as may", [member.name])).toEqual(
    [{ may: false }],
  );

  // The application's pool has been left with Bo's claims.
  const pool = new pg.Pool({ connectionString: gateway.url }).on("error", () => {});
  pool.on("connect", (client) => client.query(`set request.jwt.claim.sub = '${BO}'`));
  onTestFinished(() => pool.end());
  const herald = await reader(pool);
  const [ann, bo] = [await liveRows(herald, `user.${ANN}`), await liveRows(herald, `user.${BO}`)];
  expect([ann.rows, bo.rows]).toEqual([[{ id: 1 }], [{ id: 2 }]]);
  await db.query("insert into issues values (3, 1), (4, 2)");
  await shows(ann, [{ id: 1 }, { id: 3 }]);
  await shows(bo, [{ id: 2 }, { id: 4 }]);
  await db.query(`update members set team = 2 where user_id = '${ANN}'`);
  await shows(ann, [{ id: 2 }, { id: 4 }]);
  // Only Ann's channel was run again.
  expect((await db.query("select whole_runs from herald.queries"))[0]).toEqual({ whole_runs: "1" });

  const asGateway = await db.session(gateway.url);
  const [{ runner }] = await db.query(
    "select oid::regproc::text as runner from pg_proc where proname ~ '^herald_query_.*_run$'",
  );
  for (const sql of [
    "table issues",
    "table herald.query_rows",
    "table herald.query_notes",
    `select ${runner}('whole', '{}', null, 9)`,
  ])
    await expect(asGateway.query(sql), sql).rejects.toThrow(/permission denied/);
  await expect(asGateway.query("select herald.unwatch_query('user.{sub}')")).rejects.toThrow(/belongs to/);

  await asOwner.query("alter policy team on issues using (id = 1)");
  await shows(bo, [{ id: 1 }]);
  await db.query(`alter role ${member.name} bypassrls`);
  await expect.poll(() => bo.rows.length).toBe(4);
  await asOwner.query(`revoke select on issues from ${member.name}`);
  await expect.poll(() => bo.error?.message).toMatch(/permission denied for table issues/);
  expect(bo.rows).toEqual([]);
});

test("a definer needs to publish and to own the tables, and its code runs with no rights but its own", async () => {
  const db = await queryDatabase("create table secrets (id int primary key)");
  const { name, url } = await newRole(db);
  await db.query(
    `create schema own authorization ${name}; grant select on secrets to ${name}; alter role ${name} set search_path = own, public`,
  );
  const definer = await db.session(url);
  await definer.query(`create table things (id int primary key); insert into things values (1);
    create function who() returns text language plpgsql stable as 'begin return current_user; end'`);
  const define = (sql) => definer.query("select herald.watch_query('q', $1, key => '{id}')", [sql]);
  await expect(define("table things")).rejects.toThrow(/grant_publish/);
  await db.query("select herald.grant_publish($1)", [name]);
  await expect(define("table secrets")).rejects.toThrow(/belongs to postgres/);
  await expect(
    definer.query("select herald.watch_query('q', 'table things', role => 'postgres')"),
  ).rejects.toThrow(/not a member/);

  await define("select id, who() from things");
  const live = await db.open("q");
  await definer.query("insert into things values (2)");
  const rows = [
    { id: 1, who: name },
    { id: 2, who: name },
  ];
  await shows(live, rows);

  // A runner that has been altered is made again, and a keeper is not called.
  const named = (ending) =>
    db.value(
      `select oid::regprocedure::text from pg_proc where proname ~ '^herald_query_[0-9a-f]+${ending}$'`,
    );
  await definer.query(
    `alter function ${await named("_run")} security invoker; insert into things values (3)`,
  );
  await shows(live, [...rows, { id: 3, who: name }]);
  await definer.query(`alter function ${await named("")} security invoker`);
  await expect.poll(() => live.error?.message).toMatch(/has been altered/);
  await define("select id, who() from things");
  const again = await db.open("q");
  await db.query("select herald.revoke_publish($1)", [name]);
  await expect.poll(() => again.error?.code).toBe("UNSUPPORTED");

  await (await db.connected()).close();
  await uninstall(db.url, { force: true });
  await definer.query("insert into things values (4)");
  expect(await db.query("select proname from pg_proc where proname ~ '^herald_query_'")).toEqual([]);
});

test("a query whose functions have gone to another owner, as in a restore without owners, does not run", async () => {
  const db = await queryDatabase("");
  const { name } = await newRole(db);
  await db.query(`${PRIVATE(name)} ${MINE(name)}`);
  const ann = await db.open(`user.${ANN}`);
  const states = [];
  ann.on("change", () => states.push(ann.rows));
  await db.query(`reassign owned by ${name} to postgres; insert into issues values (3, 1), (4, 2)`);
  await shows(ann, [{ id: 1 }, { id: 3 }]);
  expect(states).toEqual([[{ id: 1 }, { id: 3 }]]);
});
