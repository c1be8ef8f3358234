// A watched table's changes, all the way to a listener in Node.
import { expect, onTestFinished, test } from "vitest";
import { connect, install } from "../../../src/index.ts";
import { freshDatabase } from "../../support/database.ts";

test.for([false, true])("a bigint key reaches a listener with every digit (durable: %s)", async (durable) => {
  const db = await freshDatabase();
  await install(db.url);
  await db.query(
    `create table orders (id bigint primary key, item text); select herald.watch('orders', durable => ${durable})`,
  );
  const herald = await connect(db.url, { durable });
  onTestFinished(() => herald.close());
  const orders = await herald.listen("orders", { limit: 2 });
  await db.query("insert into orders values (9007199254740993, 'tea'); delete from orders");

  const events = [];
  for await (const event of orders) events.push(event);
  const key = { id: "9007199254740993" };
  expect(events).toMatchObject([
    { data: { op: "insert", key, new: { ...key, item: "tea" } } },
    { data: { op: "delete", key } },
  ]);
});
