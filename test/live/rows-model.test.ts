// Concurrent writers against viewers that join at random moments. Every state that a viewer shows must be one that
// whole transactions made, in the log's order, and its last must equal the table. With DDL among the writes, no
// state mixes two shapes, and at rest a copy equals its table or is closed with the cause.
import { expect, test } from "vitest";
import { liveRows } from "../../src/index.ts";
import { ROW_PATHS, startRows } from "../support/rows.ts";

const SEED = Number(process.env.SEED ?? 1);
const TRANSACTIONS = Number(process.env.TRANSACTIONS ?? 40);
const WRITERS = 4;
const SHOPS = [1, 2];
/** Rows that nobody writes stand between the others, and are so wide that a load takes several pages. */
const FILL = `insert into accounts select id, 1 + id / 100 % 2, 0, repeat('x', 300000) from generate_series(150, 850, 100) id`;

function seeded(seed: number) {
  let state = seed;
  return (below: number): number => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return Math.floor((state / 2 ** 32) * below);
  };
}

/** A statement that gives the rows that it changed, as they were and as they are. The model is built from these alone. */
function statement(random): string {
  const id = () => random(10) * 100 + random(2);
  const update = (set) => `with was as (select * from accounts where id = ${id()} for update)
    update accounts set ${set} from was where accounts.id = was.id returning was.id as was, accounts.*`;
  const kind = random(60);
  if (kind === 0) return "truncate accounts";
  if (kind < 20) {
    return `insert into accounts values (${id()}, ${1 + random(2)}, ${random(1e9)})
      on conflict (id) do update set balance = excluded.balance returning id as was, *`;
  }
  if (kind < 38) return update(`balance = ${random(1e9)}`);
  if (kind < 46) return update("shop = 3 - was.shop");
  if (kind < 52) return update(`id = ${id()}`);
  if (kind < 59) return `delete from accounts where id = ${id()} returning id as was, null as id`;
  return "select herald.reload('accounts')";
}

/** Commits some transactions, and notes the effects of each under its id. */
async function write(session, random, committed: Map<string, object[]>, between: () => void): Promise<void> {
  for (let count = 0; count < TRANSACTIONS; count++) {
    const statements = Array.from({ length: 1 + random(4) }, () => statement(random));
    const [lateMs, rollsBack] = [random(4) ? 0 : random(30), !random(8)];
    const effects = [];
    try {
      await session.query("begin; set local lock_timeout = '50ms'");
      for (const sql of statements) {
        effects.push(...(await session.query(sql)).rows);
        if (sql.startsWith("truncate"))
          effects.push("truncate", ...(await session.query(`${FILL} returning *`)).rows);
      }
      const [{ txid }] = (
        await session.query(`select pg_current_xact_id()::text as txid, pg_sleep(${lateMs / 1000})`)
      ).rows;
      await session.query(rollsBack ? "rollback" : "commit");
      if (!rollsBack) committed.set(txid, effects);
    } catch (error) {
      // A lock that was not granted, a deadlock or a key that is taken is one more rollback.
      if (!["55P03", "40P01", "23505"].includes(error.code)) throw error;
      await session.query("rollback");
    }
    between();
  }
}

const stateOf = (rows) => rows.map(({ id, balance }) => `${id}:${balance}`).join();

/** The states of one shop after each transaction, in `order`. */
function statesOf(shop: number, first, order: string[], committed: Map<string, object[]>): string[] {
  const rows = new Map(first.map((row) => [row.id, row]));
  const state = () =>
    stateOf([...rows.values()].filter((row) => row.shop === shop).sort((a, b) => a.id - b.id));
  const states = [state()];
  for (const txid of order) {
    expect(committed.has(txid)).toBe(true);
    for (const effect of committed.get(txid)) {
      if (effect === "truncate") rows.clear();
      rows.delete(effect.was);
      if (typeof effect.id === "number") rows.set(effect.id, effect);
    }
    states.push(state());
  }
  return states;
}

test.for(ROW_PATHS)(
  `through %s, viewers see only whole transactions, in order (SEED=${SEED})`,
  async (path) => {
    const { db, connect, settled } = await startRows(path);
    const first = await db.query(`${FILL} returning *`);
    const [{ start }] = await db.query("select pg_current_xact_id()::text as start");
    const seed = SEED * 100 + ROW_PATHS.indexOf(path) * 10;
    const random = seeded(seed);
    const join = async (shop) => {
      const live = await liveRows(await connect(), `shop.${shop}`);
      const shown = [stateOf(live.rows)];
      live.on("change", () => shown.push(stateOf(live.rows)));
      return { shop, live, shown };
    };
    const joining = SHOPS.map(join);
    await Promise.all(joining);
    const committed = new Map();
    await Promise.all(
      Array.from({ length: WRITERS }, async (_, writer) =>
        write(await db.session(), seeded(seed + writer + 1), committed, () => {
          if (!random((WRITERS * TRANSACTIONS) / 8)) joining.push(join(1 + random(2)));
        }),
      ),
    );
    const viewers = await Promise.all(joining);
    for (const { live, shop } of viewers) await settled(live, shop);

    await db.query("select herald.maintain()");
    const logged = await db.query(
      `select txid from (select payload::json ->> 'txid' as txid, seq from herald.log where channel like 'shop.%') as messages
     where txid::xid8 > $1::xid8 group by txid order by max(seq)`,
      [start],
    );
    const order = logged.map(({ txid }) => txid);
    expect(order.length).toBeGreaterThan(TRANSACTIONS / 2);
    for (const { shop, shown } of viewers) {
      const states = statesOf(shop, first, order, committed);
      let place = 0;
      for (const state of shown) {
        place = states.indexOf(state, place);
        expect(place, `shop ${shop} showed ${state}`).not.toBe(-1);
      }
      expect(shown.at(-1)).toBe(states.at(-1));
    }
  },
);

const ROUNDS = Number(process.env.ROUNDS ?? 4);
const WATCH = "select herald.watch('accounts', 'shop.{shop}', rows => true)";

/** A step of a migration. It may well fail on the table as the earlier steps have left it. */
function migration(random, step: number): string {
  const column = `extra${random(2)}`;
  const backfill = `update accounts set balance = ${step}`;
  const steps = [
    `alter table accounts add ${column} int default ${step}`,
    `alter table accounts drop ${column}`,
    `alter table accounts rename extra0 to extra1`,
    `alter table accounts alter ${column} type ${["text", "int"][random(2)]} using ${step}`,
    `alter table accounts drop constraint key, add constraint key primary key (${["id", "shop, id"][random(2)]})`,
    `alter type mood rename value 'mood${random(2)}' to 'mood${random(2)}'`,
    `select herald.mute('accounts'); ${backfill}`,
    `set local session_replication_role = replica; ${backfill}`,
    `alter table accounts disable trigger user; ${backfill}; alter table accounts enable trigger user; ${WATCH}`,
    `select herald.unwatch('accounts'); ${backfill}; ${WATCH}`,
    `create table next (like accounts including defaults); insert into next table accounts; drop table accounts;
     alter table next rename to accounts; alter table accounts add constraint key primary key (id); ${WATCH}`,
    "select herald.compile_watches()",
  ];
  return steps[random(steps.length)];
}

test(`with DDL among the writes, a copy is right or closed with the cause (SEED=${SEED})`, async () => {
  const { db, connect } = await startRows("Node");
  await db.query(`create type mood as enum ('mood0'); alter table accounts add mood mood default 'mood0', add extra0 int default 0;
    alter table accounts rename constraint accounts_pkey to key`);
  const herald = await connect();
  const mixed = [];
  const copies = await Promise.all(SHOPS.map((shop) => liveRows(herald, `shop.${shop}`)));
  for (const live of copies) {
    const shapeOf = (row) => `${Object.keys(row)} ${typeof row.extra0} ${typeof row.extra1} ${row.mood}`;
    live.on("change", () => new Set(live.rows.map(shapeOf)).size > 1 && mixed.push(live.rows));
  }
  const [migrator, writer] = [await db.session(), await db.session()];
  const [forMigrations, forWrites] = [seeded(SEED), seeded(SEED + 1_000)];
  /** Class 42 is a name that is missing or taken, and the others are a label or a key that is, or a deadlock. */
  const attempt = (session, sql) =>
    session.query(sql).catch((error) => expect(error.code, sql).toMatch(/^(42|22023|23505|40P01)/));
  const upsert = () =>
    `insert into accounts (id, shop, balance) values (${forWrites(8)}, ${1 + forWrites(2)}, ${forWrites(99)})
     on conflict on constraint key do update set balance = excluded.balance, shop = excluded.shop`;

  for (let round = 0, step = 0; round < ROUNDS; round++) {
    const steps = Array.from({ length: 6 }, () => migration(forMigrations, ++step));
    await Promise.all([
      (async () => {
        for (const sql of steps) await attempt(migrator, sql);
      })(),
      (async () => {
        for (let count = 0; count < 20; count++)
          await attempt(writer, forWrites(5) ? upsert() : `delete from accounts where id = ${forWrites(8)}`);
      })(),
    ]);
    for (const [index, live] of copies.entries()) {
      const table = await db.query("select * from accounts where shop = $1 order by id", [SHOPS[index]]);
      await expect
        .poll(() => live.error ?? (live.status === "live" && live.rows), { message: steps.join("\n") })
        .toEqual(table);
    }
  }
  expect(mixed).toEqual([]);

  await db.query(
    ["alter table accounts drop constraint key", "alter table accounts drop shop cascade"][SEED % 2],
  );
  await db.query("select herald.check_shapes(); update herald.shapes set changed_at = null");
  for (const live of copies)
    await expect.poll(() => live.error?.message).toMatch(/need a key|columns of the channel/);
});
