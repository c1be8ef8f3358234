import { createCollection } from "@tanstack/db";
import { expect, onTestFinished, test } from "vitest";
import { liveRows } from "../../src/client.ts";
import { heraldCollectionOptions } from "../../src/tanstack-db.ts";
import { shows } from "../queries/rig.ts";
import { ROW_PATHS, startRows } from "../support/rows.ts";

const RICHEST = `
  create table owners (id int primary key, name text);
  insert into owners values (1, 'Ann'), (2, 'Bo'), (3, 'Cy');
  insert into accounts (id, balance) values (1, 10), (2, 30), (3, 20);
  select herald.watch_query('shop.{shop}.richest', 'select id, name from accounts join owners using (id)
    where shop = $1 order by balance desc limit 2', key => '{id}')`;

test.each(ROW_PATHS)("a joined window is live and in its order, through %s", async (path) => {
  const { db, connect, write } = await startRows(path);
  await db.query(RICHEST);
  const client = await connect({});
  const richest = await liveRows(client, "shop.1.richest");
  expect(richest.rows).toEqual([
    { id: 2, name: "Bo" },
    { id: 3, name: "Cy" },
  ]);
  await richest.awaitTransaction(
    await write("update accounts set balance = 25 where id = 1; update owners set name = 'Al' where id = 1"),
  );
  expect(richest.rows).toEqual([
    { id: 2, name: "Bo" },
    { id: 1, name: "Al" },
  ]);
  await expect(liveRows(client, "shop.x.richest")).rejects.toMatchObject({ code: "INVALID_CHANNEL" });

  const collection = createCollection(
    heraldCollectionOptions({ client, channel: "shop.1.richest", getKey: ({ id }) => id }),
  );
  onTestFinished(() => collection.cleanup());
  await collection.preload();
  await collection.utils.awaitTransaction(await write("update owners set name = 'Bea' where id = 2"));
  expect(collection.get(2).name).toBe("Bea");

  await db.query("alter table owners alter name type text using upper(name)");
  await shows(richest, [
    { id: 2, name: "BEA" },
    { id: 1, name: "AL" },
  ]);
});

test("one socket may open only so many channels of queries, and still loads tables and those that it has had", async () => {
  const { db, connect } = await startRows("the gateway in Node", { HERALD_MAX_SOCKET_CHANNELS: "2" });
  await db.query(RICHEST);
  const [client, other] = [await connect({}), await connect({})];
  const visit = async (visitor, channel) => (await liveRows(visitor, channel)).close();
  // Names that somebody holds cost a socket none of its allowance for new names.
  await other.listen(["shop.5.richest", "shop.1.richest"], () => {});
  await (await connect({})).listen("shop.1", () => {});
  for (const shop of [1, 2, 3, 4]) await visit(client, `shop.${shop}.richest`);
  await expect(visit(client, "shop.5.richest")).rejects.toThrow(/may load 4 channels of live queries/);
  await visit(client, "shop.1.richest");
  await visit(client, "shop.1");
  await visit(other, "shop.5.richest");
});
