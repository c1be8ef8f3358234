// Access rules and rechecks in Postgres: what a rule is given, what refuses, who may add one, and the order in the log.
import pg from "pg";
import postgres from "postgres";
import { expect, onTestFinished, test } from "vitest";
import { postgresDriver } from "../../src/drivers/postgres.ts";
import { digest } from "../../src/gateway/access/channel-values.ts";
import { grantsFromClaims, parseGrantTemplate } from "../../src/gateway/access/grant-templates.ts";
import { checkRules } from "../../src/questions/rule-answers.ts";
import { freshDatabase } from "../support/database.ts";
import { logDatabase, reader, record } from "../support/durable.ts";
import { range } from "../support/events.ts";
import { utf8Test } from "../support/versions.ts";

/** Asks as a gateway does, until every check has a verdict or a rule stalls. `url` decides the gateway's role. */
function gatewayOn(url, query = undefined) {
  const pool = new pg.Pool({ connectionString: url }).on("error", () => {});
  onTestFinished(() => pool.end());
  const errors = [];
  const source = {
    driver: pool,
    query: query ?? (async (text) => [await pool.query(text)].flat().at(-1).rows),
    serves: (topic) => topic !== "orders.404",
    error: (error) => errors.push(error.message),
  };
  const ask = async (checks) => (await checkRules(checks, source)).allowed;
  const allowed = async (claims, topics) => {
    const {
      allowed: [verdicts],
      stalled,
    } = await checkRules([{ claims, topics }], source);
    const late = topics.filter((_, at) => verdicts[at] === null && !stalled.length);
    return [...topics.filter((_, at) => verdicts[at]), ...(late.length ? await allowed(claims, late) : [])];
  };
  return { errors, ask, allowed };
}

const ORDERS_RULE = `
  create table members (user_id text, tenant int);
  insert into members values ('ann', 7), ('ann', 404), ('bob', 8);
  create function may_see_orders(tenant int, claims jsonb) returns boolean language sql security definer as
    'select exists (select from members m where m.tenant = $1 and user_id = claims ->> ''sub'')';
  select herald.allow('orders.{tenant}', 'may_see_orders');`;

test("a rule gets the template's values and the claims, through either driver and a role with no grants", async () => {
  const db = await logDatabase();
  await db.query(ORDERS_RULE);
  const { url } = await db.role("gateway");
  const driver = postgresDriver(postgres(url), postgres);
  onTestFinished(() => driver.close());
  const others = [
    "orders.8",
    "orders.007",
    "orders. 7",
    "orders.x",
    "orders.7.a",
    "orders",
    "xorders.7",
    "orders.404",
  ];
  const wide = [
    { pattern: "orders.*" },
    { pattern: "orders.>" },
    { pattern: "*.7" },
    "orders.7'; select 1; --",
  ];
  for (const gateway of [gatewayOn(url), gatewayOn(url, driver.query)]) {
    expect(await gateway.allowed({ sub: "ann" }, [...others, "orders.7", ...wide])).toEqual(["orders.7"]);
    // Postgres cannot hold a NUL, and those claims must cost nobody else an answer.
    const checks = ["\0", "bob", "ann"].map((sub) => ({ claims: { sub }, topics: ["orders.8"] }));
    expect(await gateway.ask(checks)).toEqual([[false], [true], [false]]);
  }
  expect(
    await db.query("select template, function, runs_as is not null as definer, problem from herald.rules"),
  ).toEqual([
    {
      template: "orders.{tenant}",
      function: expect.stringMatching(/^"?public"?\."?may_see_orders"?$/),
      definer: true,
      problem: null,
    },
  ]);
});

test("a rule sees a value as it was before escaping, and covers only what its template's wildcards cover", async () => {
  const db = await logDatabase();
  await db.query(`
    create function is_named(name text, claims jsonb) returns boolean language sql
      return name is not distinct from claims ->> 'name';
    create function anyone(claims jsonb) returns boolean language sql return true;
    select herald.allow('team.{name}.>', 'is_named'), herald.allow('a+(b).id_{name}.*', 'public.is_named(text, jsonb)'),
      herald.allow('100%.*', 'anyone')`);
  const { allowed } = gatewayOn(db.url);
  for (const name of ["a.b", "*", ">", "{1}", "%2E", "", null, "éñ", "it's"]) {
    const channel = await db.value("select herald.channel('team.{n}.x', array[$1::text], true)", [name]);
    expect(await allowed({ name }, [channel, "team.other.x"])).toEqual([channel]);
  }
  const covered = [{ pattern: "team.x.>" }, { pattern: "team.x.*.y" }, { pattern: "a+(b).id_x.*" }, "100%.y"];
  const uncovered = ["team.x", { pattern: "a+(b).id_x.>" }, "aab.id_x.y", "team.%78.y", "100%.y.z"];
  expect(await allowed({ name: "x" }, [...covered, ...uncovered])).toEqual(covered);
  expect(await allowed({ name: "*" }, [{ pattern: "team.*.y" }, "team.*.y"])).toEqual([]);
});

utf8Test("a grant template spells a claim as herald.channel does, in either mode", async () => {
  const db = await logDatabase();
  const template = "a.{x}.b_{y}";
  for (const x of [
    "7",
    "a.b*>{}%",
    "",
    "日本".repeat(20),
    "x".repeat(56),
    ".".repeat(200),
    "x".repeat(5000),
  ]) {
    const y = "y".repeat(30);
    const channels = await db.value(
      "select array(select distinct herald.channel($1, array[$2, $3], durable) from unnest('{t,f}'::bool[]) durable)",
      [template, x, y],
    );
    expect((await grantsFromClaims([parseGrantTemplate(template)], { x, y })).sort()).toEqual(
      channels.sort(),
    );
  }
});

test("an existing policy can decide, and each of 1,000 users in one batch gets their own answer", async () => {
  const db = await logDatabase();
  const { name: authenticated } = await db.role("authenticated");
  await db.query(`
    create schema auth;
    create function auth.uid() returns int language sql stable
      return (nullif(current_setting('request.jwt.claims', true), '')::jsonb ->> 'sub')::int;
    create table teams (id int primary key, owner int);
    insert into teams select n, n from generate_series(1, 1000) n;
    alter table teams enable row level security;
    create policy own on teams using (owner = (select auth.uid()));
    grant usage on schema auth to "${authenticated}";
    grant select on teams to "${authenticated}";

    create function may_see_team(team int, claims jsonb) returns boolean
    language sql security definer return exists (select from public.teams where id = team);
    alter function may_see_team owner to "${authenticated}";
    select herald.allow('team.{team}.>', 'may_see_team')`);
  const { ask } = gatewayOn(db.url);
  let open = range(1, 1000);
  while (open.length) {
    const verdicts = await ask(
      open.map((n) => ({ claims: { sub: `${n}` }, topics: ["team.1.a", `team.${n}.a`] })),
    );
    const answered = open.filter((_, at) => verdicts[at][1] !== null);
    expect(verdicts.slice(0, answered.length)).toEqual(answered.map((n) => [n === 1, true]));
    open = open.slice(answered.length);
  }
});

test("what one user's check sets or writes is undone before the next", async () => {
  const db = await logDatabase();
  await db.query(`
    create table visits (n int);
    create function first_visit(claims jsonb) returns boolean language plpgsql as $$
    declare
      fresh boolean := coalesce(current_setting('app.user', true), '') = '' and not exists (select from visits);
    begin
      perform set_config('app.user', claims ->> 'sub', false);
      insert into visits values (1);
      return fresh;
    end $$;
    select herald.allow('a', 'first_visit')`);
  const checks = ["ann", "bob"].map((sub) => ({ claims: { sub }, topics: ["a"] }));
  expect(await gatewayOn(db.url).ask(checks)).toEqual([[true], [true]]);
});

test("a rule that raises, gives null, or is missing refuses its own subscription alone, and a slow one gives no verdict", async () => {
  const db = await logDatabase();
  await db.query(`${ORDERS_RULE}
    create function moody(mood text, claims jsonb) returns boolean language plpgsql as $$
    begin
      if mood = 'asserts' then raise assert_failure; end if;
      if mood = 'raises' then raise exception 'no entry'; end if;
      if mood = 'slow' then perform pg_sleep(60); end if;
      return case when mood <> 'null' then true end;
    end $$;
    create function gone(claims jsonb) returns boolean language sql return true;
    select herald.allow('mood.{mood}', 'moody'), herald.allow('gone', 'gone');
    drop function gone`);
  const { ask, allowed, errors } = gatewayOn(db.url);
  const moods = ["asserts", "null", "fine", "raises"].map((mood) => `mood.${mood}`);
  expect(await allowed({}, ["gone", ...moods])).toEqual(["mood.fine"]);
  expect(errors).toEqual([expect.stringContaining("the rule for mood.{mood} failed: no entry")]);
  // The slow rule is not started again in this batch, and the gateway asks about those checks later.
  expect(
    await ask([{ claims: { sub: "ann" }, topics: ["mood.slow", "mood.slow", "orders.7", "mood.fine"] }]),
  ).toEqual([[null, null, true, null]]);
  expect(await db.value("select template from herald.rules where problem is not null")).toBe("gone");
});

const NAPPING_RULES = `
  create function naps(tenths int, claims jsonb) returns boolean language sql
  return (select false from pg_sleep(tenths / 10.0));
  create function agrees(tenths int, claims jsonb) returns boolean language sql return true;
  select herald.allow('nap.{tenths}.*', 'naps')`;

test("rules that are too slow only together do not allow their channel, and the rest of the batch is answered", async () => {
  const db = await logDatabase();
  await db.query(`${ORDERS_RULE} ${NAPPING_RULES}, herald.allow('nap.{tenths}.a', 'naps')`);
  expect(await gatewayOn(db.url).allowed({ sub: "ann" }, ["nap.7.a", "orders.7"])).toEqual(["orders.7"]);
});

test("a rule that is too slow leaves the channel to the next rule that matches", async () => {
  const db = await logDatabase();
  await db.query(`${NAPPING_RULES}, herald.allow('nap.{tenths}.a', 'agrees')`);
  expect(await gatewayOn(db.url).allowed({}, ["nap.600.a", "nap.600.b"])).toEqual(["nap.600.a"]);
});

test("without the schema there are no rules", async () => {
  const { allowed, errors } = gatewayOn((await freshDatabase()).url);
  expect([await allowed({ sub: "ann" }, ["orders.7"]), errors]).toEqual([[], []]);
});

test("only a role that was given the right can add or remove a rule, and only a publisher can recheck", async () => {
  const db = await logDatabase();
  await db.query(ORDERS_RULE);
  const role = await db.role("app");
  const app = await db.session(role.url);
  const allow = "select herald.allow('invoices.{tenant}', 'may_see_orders')";
  const denied = (sql) => expect(app.query(sql)).rejects.toMatchObject({ code: "42501" });
  await db.query("select herald.grant_read($1)", [role.name]);
  await denied("select herald.recheck()");
  await db.query("select herald.grant_publish($1)", [role.name]);
  await app.query(
    "select herald.recheck(), herald.recheck('ann'), herald.recheck(7), herald.recheck(gen_random_uuid())",
  );
  for (const sql of [allow, "select herald.disallow('orders.{tenant}')", "delete from herald.access_rules"])
    await denied(sql);

  await db.query("select herald.grant_rules($1)", [role.name]);
  await app.query(allow);
  const { rows } = await app.query(
    "select herald.disallow(t) from unnest('{\"orders.{id}\", none}'::text[]) t",
  );
  expect(rows).toEqual([{ disallow: true }, { disallow: false }]);
  expect(await gatewayOn(role.url).allowed({ sub: "ann" }, ["orders.7", "invoices.7"])).toEqual([
    "invoices.7",
  ]);
  await db.query("select herald.revoke_rules($1)", [role.name]);
  await denied(allow);
});

test("a rule that cannot work is refused at once, with the fix", async () => {
  const db = await logDatabase();
  await db.query(`${ORDERS_RULE}
    create function twin(a int, claims jsonb) returns boolean language sql return true;
    create function twin(a text, claims jsonb) returns boolean language sql return true`);
  for (const [template, name, advice] of [
    ["orders.{a}.{b}", "may_see_orders", "must take a, b, claims jsonb"],
    ["orders.{a}", "nothing", "No function nothing"],
    ["orders.{a}", "twin", "a name of its own"],
    ["orders.{a", "may_see_orders", "braces"],
    ["orders.>.{a}", "may_see_orders", "only as the last"],
    [null, "may_see_orders", "needs a template"],
  ]) {
    await expect(db.query("select herald.allow($1, $2)", [template, name])).rejects.toThrow(advice);
  }
});

test("a recheck is numbered before whatever commits after it, and only a reader that names its channel hears it", async () => {
  const db = await logDatabase();
  const earlier = await db.session();
  await earlier.query("begin; select herald.publish('a', 'written first, committed last')");
  await db.query("begin; select herald.recheck('bob'); rollback");
  await db.query("select herald.recheck('ann'), herald.recheck('ann')");
  await earlier.query("commit; select herald.maintain()");
  expect(await db.query("select channel, payload from herald.log order by seq")).toMatchObject([
    { channel: "herald.recheck", payload: JSON.stringify([await digest("ann")]) },
    { channel: "a" },
  ]);
  const since = await db.value("select herald.cursor_at(0)");
  // This is how the first release reads every channel.
  expect(
    await db.query("select channel from herald.read($1, null, null, 9) where kind = 'message'", [since]),
  ).toEqual([{ channel: "a" }]);

  // With this many topics a reader takes every channel, and matches them itself.
  const many = range(1, 300).map((n) => `n${n}`);
  const patterns = [{ pattern: ">" }, { pattern: "herald.*" }, { pattern: "herald.recheck" }];
  const wide = await record(await reader(db.url), patterns, { since });
  const named = await record(await reader(db.url), ["herald.recheck", ...many]);
  await db.query(ORDERS_RULE);
  await named.sees("null");
  await db.query("select herald.allow('orders.{tenant}', 'may_see_orders'), herald.publish('n1', 'last')");
  await named.sees("null", "last");
  await wide.sees("written first, committed last", "last");
});

test("with no sequencer, old rechecks give way to one for everyone", async () => {
  const db = await logDatabase();
  await db.query("select herald.recheck(n) from generate_series(1, 999) n");
  await db.query("update herald.pending_rechecks set written_at = now() - interval '2 hours'");
  await db.query("select herald.recheck('ann')");
  expect(await db.value("select count(*)::int from herald.pending_rechecks")).toBe(2);
  await db.query("select herald.maintain()");
  expect(await db.query("select payload from herald.log")).toEqual([{ payload: "null" }]);
});
