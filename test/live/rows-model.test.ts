// Concurrent writers against viewers that join at random moments. Every state that a viewer shows must be one that
// whole transactions made, in the log's order, and its last must equal the table.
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
