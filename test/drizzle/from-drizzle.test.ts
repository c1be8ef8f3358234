// `fromDrizzle` against Drizzle's own select, on real rows.
import { avg, count, max, sql, sum } from "drizzle-orm";
import { drizzle } from "drizzle-orm/node-postgres";
import * as t from "drizzle-orm/pg-core";
import { expect, test, vi } from "vitest";
import { fromDrizzle } from "../../src/drizzle.ts";
import { liveRows, preloadRows } from "../../src/index.ts";
import { logDatabase, reader } from "../support/durable.ts";

const mood = t.pgEnum("mood", ["calm", "cross"]);
const bytes = t.customType({ dataType: () => "bytea" });
const cents = t.customType({ dataType: () => "bigint", fromDriver: (text) => `${typeof text} ${text}` });
const TIMES = ["2026-03-01 09:30:00.123456+05:30", "0099-01-01 00:00+00", "12345-06-07 08:09+00", "infinity"];
const NUMERICS = ["12.50", "100", "0.00000010", "123456789012345678901234.10", "NaN"];
const FLOATS = ["0.1", "1e30", "1e-7", "NaN", "-Infinity"];
const JSONS = [
  '{"a": [1.50, 12345678901234567890, "12345678901234567890"], "b": null}',
  '"text"',
  '"7"',
  "null",
];

/** Each column, with the values that it is tried with. */
const CASES = {
  smallInt: [t.smallint(), ["-7"]],
  named: [t.integer("Other Name"), ["2147483647"]],
  bigNumber: [t.bigint({ mode: "number" }), ["7", "9007199254740993"]],
  bigBig: [t.bigint({ mode: "bigint" }), ["7", "-9223372036854775808", "1000000000000000000"]],
  anyScale: [t.numeric(), NUMERICS],
  price: [t.numeric({ precision: 30, scale: 2 }), NUMERICS],
  priceNumber: [t.numeric({ mode: "number" }), NUMERICS],
  priceBig: [t.numeric({ mode: "bigint" }), ["7", "1000000000000000000000000"]],
  single: [t.real(), FLOATS],
  double: [t.doublePrecision(), FLOATS],
  isOpen: [t.boolean(), ["true", "false"]],
  note: [t.text(), ["", "12.50", 'a "1.0" \\u0000#1', "2026-03-01T09:30"]],
  padded: [t.char({ length: 4 }), ["x"]],
  code: [t.varchar({ length: 9 }), ["007"]],
  uid: [t.uuid(), ["a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"]],
  mood: [mood(), ["cross"]],
  createdAt: [t.timestamp(), TIMES],
  zonedAt: [t.timestamp({ withTimezone: true }), TIMES],
  createdText: [t.timestamp({ mode: "string" }), [...TIMES, "0044-03-15 12:00 BC"]],
  zonedText: [t.timestamp({ mode: "string", withTimezone: true }), [...TIMES, "0044-03-15 12:00+00 BC"]],
  day: [t.date(), ["2026-03-01", "infinity"]],
  dayDate: [t.date({ mode: "date" }), ["2026-03-01"]],
  clock: [t.time(), ["09:30:00.5"]],
  zonedClock: [t.time({ withTimezone: true }), ["09:30+02"]],
  span: [t.interval(), ["1 year 2 days 03:00"]],
  loose: [t.json(), JSONS],
  binary: [t.jsonb(), JSONS],
  address: [t.inet(), ["10.0.0.1", "10.0.0.1/8"]],
  network: [t.cidr(), ["10.0.0.0/8"]],
  mac: [t.macaddr(), ["08:00:2b:01:02:03"]],
  spot: [t.point(), ["(1.5,2)"]],
  spotXy: [t.point({ mode: "xy" }), ["(1.5,2)"]],
  edge: [t.line({ mode: "abc" }), ["{1,2,3}"]],
  bits: [t.bit({ dimensions: 3 }), ["101"]],
  blob: [bytes(), ["\\x00ff", ""]],
  custom: [cents(), ["7"]],
  tags: [t.text().array(), ['{a,"b,c",NULL}', "{}"]],
  grid: [t.integer().array().array(), ["{{1,2},{3,NULL}}"]],
  bigs: [t.bigint({ mode: "bigint" }).array(), ["{1,9007199254740993}"]],
  prices: [t.numeric().array(), ["{1.10,2}"]],
  times: [t.timestamp({ withTimezone: true }).array(), ['{"2026-03-01 09:30+01"}']],
  moods: [mood().array(), ["{calm,cross}"]],
  documents: [t.jsonb().array(), ['{"{\\"a\\": 1.0}"}']],
};

async function start() {
  const db = await logDatabase();
  const session = await db.session();
  await session.query("set time zone 'UTC'");
  return { db, herald: await reader(db.url), orm: drizzle(session, { casing: "snake_case" }) };
}

test("rows equal Drizzle's select for each type of column: loaded, changed and preloaded", async () => {
  const { db, herald, orm } = await start();
  const builders = Object.entries(CASES).map(([key, [builder]]) => [key, builder]);
  const things = t.pgTable("things", { id: t.serial().primaryKey(), ...Object.fromEntries(builders) });
  const columns = Object.keys(CASES).map(
    (key) =>
      sql`${sql.identifier(orm.dialect.casing.getColumnCasing(things[key]))} ${sql.raw(things[key].getSQLType())}`,
  );
  await db.query("create type mood as enum ('calm', 'cross')");
  await orm.execute(sql`create table things (id serial primary key, ${sql.join(columns, sql`, `)})`);
  await db.query("select herald.watch('things', rows => true)");
  const changed = await liveRows(herald, "things", { decode: fromDrizzle(things) });
  const plain = await liveRows(herald, "things");

  for (let index = 0; index < 6; index++) {
    const values = Object.entries(CASES).map(([key, [, texts]]) => [key, sql`${texts[index] ?? null}`]);
    await orm.insert(things).values(Object.fromEntries(values));
  }
  const expected = await orm.select().from(things).orderBy(things.id);
  await expect.poll(() => [changed.rows.length, plain.rows.length]).toEqual([6, 6]);
  expect(changed.rows).toStrictEqual(expected);
  expect(plain.rows[0].any_scale).toBe(12.5);
  await changed.close();

  const initial = JSON.parse(JSON.stringify(await preloadRows(herald, "things")));
  for (const options of [{}, { initial }]) {
    await using live = await liveRows(herald, "things", {
      decode: fromDrizzle(things, { casing: "snake_case" }),
      ...options,
    });
    expect(live.rows).toStrictEqual(expected);
  }
});

test("orderBy, get and keys take Drizzle's names, and a missing column is an error that names it", async () => {
  const { db, herald } = await start();
  await db.query(`create table seats (z int, a int, list_price numeric, primary key (z, a));
    insert into seats values (1, 2, 9.50), (2, 1, 10), (3, 3, 100); select herald.watch('seats', rows => true)`);
  const columns = () => ({ hall: t.integer("z"), seat: t.integer("a"), listPrice: t.numeric() });
  const live = await liveRows(herald, "seats", {
    decode: fromDrizzle(t.pgTable("seats", columns())),
    orderBy: "-listPrice",
  });
  expect(live.rows.map(({ listPrice }) => listPrice)).toEqual(["100", "10", "9.50"]);
  const cheapest = live.get({ hall: 1, seat: 2 });
  expect(cheapest).toBe(live.rows[2]);
  const changes = new Promise((resolve) => live.on("change", resolve));
  await db.query("delete from seats where z = 2");
  expect(await changes).toMatchObject([{ key: { hall: 2, seat: 1 } }]);
  expect(live.rows[1]).toBe(cheapest);

  const decode = fromDrizzle(t.pgTable("seats", { ...columns(), soldAt: t.timestamp() }));
  await expect(liveRows(herald, "seats", { decode })).rejects.toThrow(
    /seats.soldAt needs the column soldAt or sold_at/,
  );
  expect(() => fromDrizzle({})).toThrow(/a table or a view/);
});

test("a view's columns and aggregates equal Drizzle's select", async () => {
  const { db, herald, orm } = await start();
  const sales = t.pgTable("sales", {
    shopId: t.integer("shop_id"),
    price: t.numeric("price"),
    soldAt: t.timestamp("sold_at"),
  });
  const totals = t.pgView("totals").as(
    orm
      .select({
        shopId: sales.shopId,
        sales: count().as("how_many"),
        total: sum(sales.price).as("total"),
        mean: avg(sales.price).as("mean"),
        last: max(sales.soldAt).as("last"),
        label: sql`'shop ' || ${sales.shopId}`.as("label"),
      })
      .from(sales)
      .groupBy(sales.shopId),
  );
  await db.query(`create table sales (shop_id int, price numeric(9, 2), sold_at timestamp);
    insert into sales values (1, 2.25, '2026-03-01 09:30'), (1, 2.25, null)`);
  // A table with the view's rows stands for it, as a watch needs one.
  await orm.execute(sql`create table totals as ${totals[Symbol.for("drizzle:ViewBaseConfig")].query}`);
  await db.query("alter table totals add primary key (shop_id); select herald.watch('totals', rows => true)");
  const expected = await orm.select().from(totals);
  expect(expected).toMatchObject([{ total: "4.50", sales: 2 }]);
  expect((await liveRows(herald, "totals", { decode: fromDrizzle(totals) })).rows).toStrictEqual(expected);

  const declared = t.pgView("totals", { shopId: t.integer(), total: t.numeric() }).existing();
  const live = await liveRows(herald, "totals", { decode: fromDrizzle(declared) });
  expect(live.rows).toStrictEqual(await orm.select().from(declared));
});

test("a live query is preloaded in its order, decoded by a view that exists only in Drizzle, and awaited", async () => {
  const { db, herald } = await start();
  await db.query(`create table sales (shop_id int, price numeric(9, 2)); insert into sales values (1, 1.5), (2, 2.5);
    select herald.watch_query('totals', 'select shop_id, sum(price) as total from sales group by 1 order by 2 desc', key => '{shop_id}')`);
  const decode = fromDrizzle(t.pgView("totals", { shopId: t.integer(), total: t.numeric() }).existing());
  const initial = await preloadRows(herald, "totals");
  const loads = vi.spyOn(herald, "rows");
  const live = await liveRows(herald, "totals", { initial, decode });
  expect([live.rows, loads.mock.calls]).toEqual([
    [
      { shopId: 2, total: "2.50" },
      { shopId: 1, total: "1.50" },
    ],
    [],
  ]);

  const write = async (sql) =>
    (await db.query(`${sql} returning pg_current_xact_id()::text as txid`))[0].txid;
  await live.awaitTransaction(await write("insert into sales values (1, 8.5)"));
  expect(live.rows).toEqual([
    { shopId: 1, total: "10.00" },
    { shopId: 2, total: "2.50" },
  ]);
});

test("an update of nothing but trailing zeros is shown, for a table and for a live query", async () => {
  const { db, herald } = await start();
  await db.query(`create table prices (id int primary key, price numeric); insert into prices values (1, 12.5), (2, 1.0);
    select herald.watch('prices', rows => true), herald.watch_query('listed', 'select * from prices', key => '{id}')`);
  const decode = fromDrizzle(t.pgTable("prices", { id: t.integer(), price: t.numeric() }));
  const copies = await Promise.all(["prices", "listed"].map((name) => liveRows(herald, name, { decode })));
  const others = copies.map(({ rows }) => rows[1]);

  for (const price of ["12.50", "12.500", "12.5"]) {
    const [{ txid }] = await db.query(
      `update prices set price = ${price} where id = 1 returning pg_current_xact_id()::text as txid`,
    );
    for (const [index, live] of copies.entries()) {
      await live.awaitTransaction(txid);
      expect(live.rows[0]).toEqual({ id: 1, price });
      expect(live.rows[1]).toBe(others[index]);
    }
  }
});
