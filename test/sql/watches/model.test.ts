// Random tables, watches, writes and ALTERs: each channel's messages must add up to its rows, on either path.
import * as fc from "fast-check";
import type pg from "pg";
import { expect, test } from "vitest";
import { onEachServer } from "../../support/versions.ts";
import { installed, reloaded } from "../servers.ts";

/** For each type, SQL that makes a value from the small integer `n`. */
const VALUES = {
  int: "nullif(n, 3)",
  text: "(array['a', 'a.b', '', null, repeat('é', 200)])[n % 5 + 1]",
  real: "1000001 + n",
  numeric: "round(1, n % 3)",
  timestamptz: "timestamptz '2030-01-01 00:00+00' + n * interval '1 hour'",
  jsonb: "jsonb_build_object('n', n)",
  "text[]": "array[n::text, null]",
};
const KEYS = ["primary key (id)", "primary key (part, id)", "primary key (id) deferrable"];

/** What the table's own triggers do to other rows, in the middle of a statement. */
const MEDDLING = [
  "before insert|update t set flag = false where flag",
  "after update|update t set flag = not flag where id = new.id + 1",
  "after insert|delete from t where id = new.id + 1",
  "after delete|insert into t (id) select old.id + 1 where not exists (select from t where id = old.id + 1)",
];

const small = fc.nat({ max: 5 });
const type = fc.constantFrom(...(Object.keys(VALUES) as (keyof typeof VALUES)[]));

const scenario = fc.record({
  types: fc.tuple(type, type),
  key: fc.constantFrom(...KEYS),
  partitioned: fc.boolean(),
  meddling: fc.subarray(MEDDLING, { maxLength: 2 }),
  channel: fc.constantFrom("c", "c.{a}", "c.{a}.x{flag}"),
  columns: fc.constantFrom(null, [], ["b"], ["flag", "a", "b", "b"]),
  condition: fc.constantFrom(
    null,
    "flag",
    "t.id % 3 > 0 and b is not null",
    "id in (select 1 union select 4)",
  ),
  /** The options of a second pair of watches, which have no rows. */
  plain: fc.record({
    durable: fc.boolean(),
    operations: fc.subarray(["insert", "update", "delete", "truncate"], { minLength: 2 }),
  }),
  steps: fc.array(
    fc.oneof(
      { weight: 5, arbitrary: fc.tuple(fc.constantFrom("insert", "upsert", "a", "b", "flag"), small, small) },
      { weight: 3, arbitrary: fc.tuple(fc.constantFrom("rekey", "delete", "replace", "zone"), small, small) },
      {
        weight: 1,
        arbitrary: fc.tuple(fc.constantFrom("truncate", "add", "rename", "retype", "compile"), small, small),
      },
    ),
    { minLength: 12, maxLength: 20 },
  ),
});
type Scenario = typeof scenario extends fc.Arbitrary<infer Value> ? Value : never;

function setupOf({ types, key, partitioned, meddling }: Scenario): string {
  return `drop schema if exists s cascade; create schema s; set search_path = s; reset timezone;
    create table t (id int, part int not null default 0, a ${types[0]}, b ${types[1]}, flag boolean default true, ${key})
    ${partitioned ? "partition by hash (id)" : ""};
    ${[0, 1].map((n) => (partitioned ? `create table p${n} partition of t for values with (modulus 2, remainder ${n});` : "")).join("")}
    ${meddling
      .map((each) => each.split("|"))
      .map(
        ([moment, statement], n) => `
          create function meddle${n}() returns trigger language plpgsql as $$ begin ${statement}; return new; end $$;
          create trigger meddle${n} ${moment} on t for each row when (pg_trigger_depth() = 0) execute function meddle${n}();`,
      )
      .join("")}`;
}

/** The steps as SQL. */
function statementsOf({ types, steps }: Scenario): string[] {
  let b = "b";
  return steps.map(([kind, x, y], index) => {
    const value = (column: 0 | 1) =>
      `(select ${VALUES[types[column]]} from (select ${y} + id as n) as given)`;
    const insert = `insert into t (id, a, ${b}) select id, ${value(0)}, ${value(1)} from generate_series(${x}, ${x + 2}) id`;
    const some = `where id between ${x} and ${x + y}`;
    const rename = `alter table t rename ${b} to b${index}`;
    if (kind === "rename") b = `b${index}`;
    return {
      insert: `${insert} where id not in (select id from t)`,
      upsert: `${insert} on conflict on constraint t_pkey do update set a = excluded.a`,
      replace: `with gone as (delete from t ${some} returning id) insert into t (id) select id from gone`,
      a: `update t set a = ${value(0)} ${some}`,
      b: `update t set ${b} = ${value(1)} ${some}`,
      flag: `update t set flag = not flag ${some}`,
      rekey: `update t set id = ${y % 2 ? `${2 * x + y} - id` : "id + 1"} ${some}`,
      delete: `delete from t ${some}`,
      truncate: "truncate t",
      zone: `set timezone = ${x}; set extra_float_digits = ${-y}`,
      add: `alter table t add extra${index} int default ${x}`,
      rename,
      retype: "alter table t alter part type bigint",
      compile: "select herald.compile_watches()",
    }[kind];
  });
}

/** A channel's rows as a map from the text of each key. */
async function load(client: pg.Client, channel: string): Promise<Map<string, unknown>> {
  const { rows } = await client.query("select page from herald.read_rows($1)", [channel]);
  return new Map(JSON.parse(rows[0].page).map(([key, row]: unknown[]) => [JSON.stringify(key), row]));
}

/** What a write may fail with by its own fault: a taken key, or a row that the table's own trigger has changed. */
const OWN_FAULTS =
  /duplicate key|already modified|deferrable unique constraints|cannot affect row a second time/;

/** Makes each watch named "general..." believe that its table has been altered. */
const DIVERT = `do $$ begin execute (
  select string_agg(replace(pg_get_functiondef(function::regprocedure), 'herald.is_as_compiled(', 'false and herald.is_as_compiled('), ';')
  from herald.watches where name like 'general%'); end $$`;

/** The channels of the compiled watches start with c and e, and those of their general twins with d and f. */
async function watchInPairs(client: pg.Client, { channel, columns, condition, plain }: Scenario) {
  const ending = channel.slice(1);
  await client.query(
    `select herald.watch('t', 'c' || $1, $2, condition => $3, rows => true),
       herald.watch('t', 'd' || $1, $2, condition => $3, rows => true, name => 'general'),
       herald.watch('t', 'e' || $4, $2, $5, $3, $6, name => 'plain'),
       herald.watch('t', 'f' || $4, $2, $5, $3, $6, name => 'general plain')`,
    [ending, columns, condition, plain.durable ? ending : "", plain.operations, plain.durable],
  );
  await client.query(`${DIVERT}; listen e; listen f`);
}

async function play(client: pg.Client, given: Scenario): Promise<number> {
  await client.query(setupOf(given));
  await watchInPairs(client, given);
  await client.query("select herald.check_shapes(); delete from herald.pending_reloads");
  const notified: pg.Notification[] = [];
  client.removeAllListeners("notification").on("notification", (message) => notified.push(message));

  const copies = new Map<string, Map<string, unknown>>();
  let messages = 0;
  for (const statement of statementsOf(given)) {
    await client.query(statement).catch((error: Error) => expect(error.message).toMatch(OWN_FAULTS));
    if (statement.includes("compile_watches")) await client.query(DIVERT);
    const { rows } = await client.query(
      "with taken as (delete from herald.pending returning *) select channel, payload from taken order by id",
    );
    rows.push(...notified.splice(0));
    const sentOn = (letter: string) =>
      rows
        .filter(({ channel }) => channel[0] === letter)
        .map(({ channel, payload }) => `${channel.slice(1)} ${payload.replace(/,"seq":\d+}$/, "}")}`);
    // The channels of a truncate come in no order.
    const inOrder = (sent: string[]) => (/truncate/.test(statement) ? sent.sort() : sent);
    expect(inOrder(sentOn("d")), statement).toEqual(inOrder(sentOn("c")));
    expect(inOrder(sentOn("f")), statement).toEqual(inOrder(sentOn("e")));

    for (const { channel, payload } of rows.filter(({ channel }) => channel[0] === "c")) {
      const change = JSON.parse(payload);
      const copy = copies.get(channel) ?? new Map();
      copies.set(channel, copy);
      if (change.op === "truncate") copy.clear();
      copy.delete(JSON.stringify(change.oldKey ?? change.key));
      if (change.new) copy.set(JSON.stringify(change.key), change.new);
      messages++;
    }
    const reloads = await reloaded({ query: async (sql) => [await client.query(sql)].flat().at(-1).rows });
    if (reloads.some((template) => template[0] === "c"))
      for (const channel of copies.keys()) copies.set(channel, await load(client, channel));
    // A reload would hide a wrong message, so only an ALTER may cause one.
    if (!statement.startsWith("alter")) expect(reloads, statement).toEqual([]);
  }

  for (const [channel, copy] of copies) expect(copy, channel).toEqual(await load(client, channel));
  // This count comes from the table itself, so a row that both the messages and the reader miss is noticed.
  const [{ name }] = (
    await client.query(
      "select attname as name from pg_attribute where attrelid = 't'::regclass and attnum = 4",
    )
  ).rows;
  const { rows } = await client.query(
    `select count(*)::int from (select id, flag, ${name} as b from t) as t where ${given.condition ?? "true"}`,
  );
  expect([...copies.values()].reduce((sum, copy) => sum + copy.size, 0)).toBe(rows[0].count);
  return messages;
}

onEachServer((url) => {
  test("applying a channel's messages in order gives its rows, and both paths send the same", async () => {
    const { writer } = await installed(url(), "");
    let messages = 0;
    await fc.assert(
      fc.asyncProperty(scenario, async (given) => {
        messages += await play(writer, given);
      }),
      { seed: Number(process.env.SEED ?? 12), numRuns: Number(process.env.RUNS ?? 12), endOnFailure: true },
    );
    expect(messages).toBeGreaterThan(50);
  }, 120_000);
});
