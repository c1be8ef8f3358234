// One seeded trial of live queries against Postgres itself.
//
// Several transactions are open at once, and they commit one at a time. After each commit the trial runs every query
// afresh, and so has every result that any snapshot could give. What a copy shows must be among those, in their order.
import { expect } from "vitest";
import { newRole } from "../sql/servers.ts";
import { Dice, randomMigration, randomQuery, randomSchema, randomWrite, WRITERS } from "./random-queries.ts";
import { queryDatabase } from "./rig.ts";

interface Trial {
  seed: number;
  queries: number;
  rounds: number;
  /** SQL that runs before the queries are defined. */
  sabotage?: string;
}

const spell = (rows, isOrdered): string => {
  const texts = rows.map((row) => JSON.stringify(row));
  return (isOrdered ? texts : texts.sort()).join("\n");
};

/** Gives how many changed states the copies showed, and how the queries' tables were routed. */
export async function differential({ seed, queries, rounds, sabotage }: Trial) {
  const dice = new Dice(Math.imul(seed, 2654435761));
  const db = await queryDatabase(sabotage ?? "");
  const role = (await newRole(db)).name;
  await db.query(randomSchema(dice, role));
  await db.query(`create function fresh(sql text, value int, role name) returns json language plpgsql as $$
    declare result json;
    begin
      perform set_config('role', role, true), set_config('request.jwt.claims', json_build_object('sub', value::text)::text, true);
      execute format('select coalesce(json_agg(q), ''[]'') from (%s) q', sql) into result using value;
      perform set_config('role', 'none', true);
      return result;
    end $$`);

  const channels = [];
  for (let n = 0; n < queries; n++) {
    const query = randomQuery(dice);
    const runsAs = dice.below(3) ? "none" : role;
    await db.define(`q${n}.{sub}`, query.sql, `key => '{${query.key}}', role => nullif('${runsAs}', 'none')`);
    for (const value of [1, 2])
      channels.push({
        ...query,
        name: `q${n}.${value}`,
        value,
        runsAs,
        truths: [],
        shown: [],
        live: undefined,
      });
  }
  const asked = JSON.stringify(channels.map(({ sql, value, runsAs }) => ({ sql, value, role: runsAs })));
  const judge = await db.session();
  await judge.query("set jit = off");
  async function noteTruths() {
    const { rows } = await judge.query(
      "select fresh(sql, value, role) from json_to_recordset($1) as asked (sql text, value int, role name)",
      [asked],
    );
    for (const [n, channel] of channels.entries())
      channel.truths.push(spell(rows[n].fresh, channel.isOrdered));
  }
  const present = ({ live, isOrdered }) => spell(live.rows, isOrdered);
  async function open(channel) {
    channel.live = await db.open(channel.name);
    channel.shown.push(present(channel));
    channel.live.on("change", () => channel.shown.push(present(channel)));
  }

  const writers = await Promise.all(Array.from({ length: WRITERS }, () => db.session()));
  const brake = await db.session();
  await noteTruths();
  // Half of the channels open while the first writes are going on.
  await Promise.all(channels.filter(({ value }) => value === 1).map(open));
  const opening = Promise.all(channels.filter(({ value }) => value === 2).map(open));
  opening.catch(() => {});

  for (let round = 0; round < rounds; round++) {
    // Holding the worker back makes it take several commits at once.
    const isBraked = round > 0 && !dice.below(3);
    if (isBraked) await brake.query("begin; select from herald.query_states for update");
    const open = new Set<number>();
    for (let steps = 2 + dice.below(8); steps > 0 || open.size; steps--) {
      const n = steps > 0 ? dice.below(WRITERS) : dice.pick([...open]);
      if (steps > 0) await writers[n].query(`${open.has(n) ? "" : "begin;"} ${randomWrite(dice, n)}`);
      open.add(n);
      if (steps > 0 && dice.below(3)) continue;
      await writers[n].query(dice.below(8) ? "commit" : "rollback");
      open.delete(n);
      await noteTruths();
    }
    if (isBraked) await brake.query("rollback");
    if (!dice.below(10)) {
      await db.query(randomMigration(dice, role, round));
      await noteTruths();
    }
    await opening;

    const txid = await db.write("select");
    for (const channel of channels) {
      const isRight = () => channel.live.status === "live" && present(channel) === channel.truths.at(-1);
      for (const end = performance.now() + 150; !isRight() && performance.now() < end; )
        await db.query("select pg_sleep(0.005)");
      if (!isRight()) await channel.live.awaitTransaction(txid, { timeoutMs: 40_000 });
      expect(
        present(channel),
        `seed ${seed}, round ${round}, ${channel.name} missed a change: ${channel.sql}`,
      ).toBe(channel.truths.at(-1));
    }
  }

  for (const { shown, truths, name, sql } of channels) {
    let reached = 0;
    for (const state of shown) {
      reached = truths.indexOf(state, reached);
      expect(
        reached,
        `seed ${seed}, ${name} showed a state that never was, or went back: ${sql}\n${state}`,
      ).not.toBe(-1);
    }
  }
  expect(
    await db.query("select channel, last_failure from herald.queries where last_failure is not null"),
  ).toEqual([]);
  const routes = await db.query(
    "select one ->> 'route' as route from herald.queries, jsonb_array_elements(tables) as one",
  );
  return {
    states: channels.reduce((sum, { shown }) => sum + shown.length - 1, 0),
    routes: routes.map(({ route }) => route as string),
  };
}
