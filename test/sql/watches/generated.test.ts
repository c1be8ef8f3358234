// One compiled trigger function is checked in, so that a change to the compiler shows as a diff.
import { expect, test } from "vitest";
import { installedDatabase } from "../../support/database.ts";

test("a watch compiles to the function in generated-trigger.sql (vitest -u writes it again)", async () => {
  const db = await installedDatabase();
  const [compiled] = await db.query(`
    create table orders (id bigint primary key, shop text, status text, total numeric);
    select herald.watch('orders', 'orders.{shop}', condition => $$status <> 'draft'$$, rows => true);
    set local quote_all_identifiers = off;
    select pg_get_functiondef(function::regprocedure) as sql from herald.watches`);
  // The names of the function and its triggers have digests, which differ between databases.
  const sql = compiled?.sql
    .replace(/watch_orders_[0-9a-f]{12}/, "watch_orders_000000000000")
    .replace(/0_herald_[0-9a-f]{8}_/g, "0_herald_00000000_");
  await expect(sql).toMatchFileSnapshot("generated-trigger.sql");
});
