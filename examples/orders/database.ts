// Gives a database the example's table, and watches it and its total.
import { readFile } from "node:fs/promises";
import type pg from "pg";
import { install } from "../../src/index.ts";

/** The table's comment, which tells it from an `orders` table of someone else's. */
const MARK = "Made by the pgherald orders example. Safe to drop.";

const TOTAL = "select coalesce(sum(quantity), 0) as items from orders where status <> 'shipped'";

/** Safe to run again: the orders of an earlier run stay. Refuses to touch an `orders` table that it did not make. */
export async function prepareDatabase(pool: pg.Pool): Promise<void> {
  const { rows } = await pool.query(
    "select obj_description(oid, 'pg_class') as mark from pg_class where oid = to_regclass('orders')",
  );
  const [table] = rows;
  if (table && table.mark !== MARK) {
    throw new Error(
      "This database has an `orders` table of its own, and the example will not change it. " +
        "Point DATABASE_URL at another database, or unset it to use a temporary one.",
    );
  }
  await install(pool);
  if (!table) {
    const schema = await readFile(new URL("schema.sql", import.meta.url), "utf8");
    await pool.query(`${schema} comment on table orders is '${MARK}'`);
  }
  await pool.query("select herald.watch('orders', channel => 'orders', rows => true)");
  await pool.query("select herald.watch_query('orders.total', $1)", [TOTAL]);
}
