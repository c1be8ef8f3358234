import { createCollection, createLiveQueryCollection, eq } from "@tanstack/db";
import { expect, onTestFinished, test } from "vitest";
import { effectScope, onScopeDispose, shallowRef, watchEffect } from "vue";
import { liveRows } from "../../src/client.ts";
import { heraldCollectionOptions } from "../../src/tanstack-db.ts";
import { createTestClient } from "../../src/testing.ts";
import { startRows } from "../support/rows.ts";
import { faultProxy, signToken } from "../system/system.ts";

function collectionOn(client, channel, options = {}) {
  const collection = createCollection(
    heraldCollectionOptions({ client, channel, getKey: (row) => row.id, ...options }),
  );
  onTestFinished(() => collection.cleanup());
  return collection;
}

test("an optimistic write stays until its transaction has arrived, and a join follows both tables", async () => {
  const { db, system, write } = await startRows("the gateway in Node");
  await db.query(`create table shops (id int primary key, name text); insert into shops values (1, 'Tea');
    select herald.watch('shops', channel => 'shop.all.names', rows => true); insert into accounts values (1, 1, 5)`);
  const proxy = await faultProxy(system.worker.wsUrl);
  const client = system.connect({ url: proxy.url });
  const written = Promise.withResolvers();
  const handler =
    (sqlOf) =>
    async ({ transaction }) => {
      const txid = await write(sqlOf(transaction.mutations[0].modified));
      written.resolve(txid);
      return { txid };
    };
  const accounts = collectionOn(client, "shop.1", {
    onInsert: handler(
      (row) => `insert into accounts values (${row.id}, 1, ${row.balance}, 'from the server')`,
    ),
    onUpdate: handler(
      (row) => `update accounts set balance = least(${row.balance}, 100) where id = ${row.id}`,
    ),
    onDelete: handler((row) => `delete from accounts where id = ${row.id}`),
  });
  const shops = collectionOn(client, "shop.all.names");
  const joined = createLiveQueryCollection((query) =>
    query
      .from({ account: accounts })
      .innerJoin({ shop: shops }, ({ account, shop }) => eq(account.shop, shop.id))
      .orderBy(({ account }) => account.id)
      .select(({ account, shop }) => ({ name: shop.name, balance: account.balance })),
  );
  await joined.preload();
  const lines = () => joined.toArray.map(({ name, balance }) => `${name} ${balance}`);
  expect(lines()).toEqual(["Tea 5"]);

  proxy.refuse();
  const insert = accounts.insert({ id: 2, shop: 1, balance: 7, note: null });
  await written.promise;
  await db.query("update shops set name = 'Coffee'");
  expect([insert.state, lines()]).toEqual(["persisting", ["Tea 5", "Tea 7"]]);
  proxy.restore();
  await insert.isPersisted.promise;
  expect(accounts.get(2).note).toBe("from the server");
  await expect.poll(lines).toEqual(["Coffee 5", "Coffee 7"]);

  // The second time the server changes nothing, so no message confirms it.
  for (const balance of [500, 600]) {
    await accounts.update(1, (draft) => Object.assign(draft, { balance })).isPersisted.promise;
    expect(lines()).toEqual(["Coffee 100", "Coffee 7"]);
  }
  await expect(accounts.insert({ id: 3, shop: 1, balance: "bad" }).isPersisted.promise).rejects.toThrow(
    "bad",
  );
  await accounts.delete(2).isPersisted.promise;
  await accounts.utils.awaitTransaction(await write("update accounts set id = 9"));
  expect([[...accounts.keys()], lines()]).toEqual([[9], ["Coffee 100"]]);
  await joined.cleanup();
});

test("a refused collection fails to load, and one that loses its right is emptied until it is started again", async () => {
  const { system, write } = await startRows("the gateway in Node", { HERALD_PUBLIC_CHANNELS: "" });
  await write("insert into accounts values (1)");
  let token = await signToken(["shop.1"]);
  const client = await system.connect({ token: () => token });
  await expect(collectionOn(client, "shop.2").preload()).rejects.toMatchObject({ code: "FORBIDDEN" });
  const accounts = collectionOn(client, "shop.1");
  await accounts.preload();
  expect(accounts.size).toBe(1);
  token = await signToken([]);
  await client.refreshToken();
  await expect.poll(() => [accounts.status, accounts.size]).toEqual(["error", 0]);
  await expect.poll(() => client.activeChannels).toBe(0);

  token = await signToken(["shop.1"]);
  await client.refreshToken();
  await accounts.cleanup();
  await accounts.preload();
  expect([accounts.status, accounts.size]).toEqual(["ready", 1]);
});

function rowsRef(client, channel) {
  const rows = shallowRef([]);
  const stop = new AbortController();
  onScopeDispose(() => stop.abort());
  liveRows(client, channel, { signal: stop.signal }).then((live) => {
    rows.value = live.rows;
    live.on("change", () => (rows.value = live.rows));
  }, console.error);
  return rows;
}

test("Vue follows the rows through the manual's composable, and its scope closes them", async () => {
  const { connect, write } = await startRows("Node");
  const client = await connect();
  const scope = effectScope();
  let shown = "";
  scope.run(() => {
    const rows = rowsRef(client, "shop.1");
    watchEffect(() => (shown = rows.value.map(({ id }) => id).join()));
  });
  for (const [id, expected] of [
    [2, "2"],
    [1, "1,2"],
  ]) {
    await write(`insert into accounts values (${id})`);
    await expect.poll(() => shown).toBe(expected);
  }
  scope.stop();
  expect(client.stats().subscriptions).toBe(0);
});

test("a write is rolled back if its handler takes a refusal for an answer", async () => {
  const client = createTestClient();
  onTestFinished(() => client.close());
  const response = Response.json({ error: "Not yours" }, { status: 403 });
  const orders = collectionOn(client, "orders", {
    onInsert: async () => ({ txid: (await response.json()).txid }),
  });
  await expect(orders.insert({ id: 1 }).isPersisted.promise).rejects.toThrow("txid is empty");
  expect(orders.size).toBe(0);
});
