// One story, told to the test client and to a real client on each host. An application must not be able to tell them apart.
import { expect, onTestFinished, test } from "vitest";
import { liveRows } from "../../src/client.ts";
import { createTestClient } from "../../src/testing.ts";
import { record } from "../support/durable.ts";
import { startRows } from "../support/rows.ts";
import { signToken } from "../system/system.ts";

async function realControls(path) {
  const { db, connect, write } = await startRows(path, { HERALD_PUBLIC_CHANNELS: "shop.news.>" });
  let token = await signToken(["shop.1"]);
  const client = await connect({ token: () => token });
  const signIn = async (next) => {
    token = next;
    await client.refreshToken();
  };
  return {
    client,
    publish: (channel, data) =>
      db.query("select herald.publish($1, $2::text)", [channel, JSON.stringify(data)]),
    setRows: (_, rows) =>
      write(`delete from accounts where id not in (${rows.map(({ id }) => id)});
        insert into accounts select * from json_populate_recordset(null::accounts, '${JSON.stringify(rows)}')
        on conflict (id) do update set balance = excluded.balance where accounts.balance <> excluded.balance`),
    refuse: () => signIn(null),
    allow: async () => signIn(await signToken(["shop.1"])),
  };
}

function testControls() {
  const client = createTestClient({ onError() {} });
  onTestFinished(() => client.close());
  const { publish, setRows, refuse, allow } = client;
  return { client, publish, setRows, refuse, allow };
}

const account = (id, balance) => ({ id, shop: 1, balance, note: null });

test.for(["the test client", "the gateway in Node", "the edge by bridge"] as const)(
  "%s gives the same messages, replays, rows and refusals",
  async (path) => {
    const { client, publish, setRows, refuse, allow } =
      path === "the test client" ? testControls() : await realControls(path);

    const news = await record(client, { pattern: "shop.news.*" });
    for (const data of [1, { a: 2 }, 3]) await publish("shop.news.eu", data);
    await news.sees("1", '{"a":2}', "3");
    expect(news.events[1]).toMatchObject({ channel: "shop.news.eu", data: { a: 2 }, id: expect.any(String) });
    await (await record(client, "shop.news.eu", { since: news.events[0].cursor })).sees('{"a":2}', "3");
    await (await record(client, "shop.news.eu", { replayLast: true })).sees("3");
    expect(await client.once("shop.news.eu", { since: "another.1" })).toMatchObject({
      type: "gap",
      reason: "expired",
    });
    await expect(client.notify("shop.news.eu")).rejects.toMatchObject({ code: "UNSUPPORTED" });

    await setRows("shop.1", [account(3, 0), account(1, 0), account(2, 0)]);
    const live = await liveRows(client, "shop.1");
    expect(live.rows).toEqual([account(1, 0), account(2, 0), account(3, 0)]);
    const [untouched] = live.rows;
    const batches = [];
    live.on("change", (changes) => batches.push(changes.map(({ op, key }) => `${op} ${key.id}`).sort()));
    const messages = await record(client, "shop.1");
    const txid = await setRows("shop.1", [account(1, 0), account(2, 5), account(4, 0)]);
    await live.awaitTransaction(txid);
    expect(batches).toEqual([["delete 3", "insert 4", "update 2"]]);
    expect(live.rows[0]).toBe(untouched);
    expect(messages.events.map(({ continues }) => !!continues)).toEqual([true, true, false]);
    expect(messages.events.find(({ data }) => data.op === "update").data).toEqual({
      op: "update",
      schema: "public",
      table: expect.any(String),
      key: { id: 2 },
      old: account(2, 0),
      new: account(2, 5),
      txid,
    });

    await refuse("shop.1");
    await expect.poll(() => [live.status, live.rows, live.error?.code]).toEqual(["closed", [], "FORBIDDEN"]);
    await expect(client.listen("shop.1")).rejects.toMatchObject({ code: "FORBIDDEN" });
    const tokenChanged = new Promise((resolve) => client.onTokenChange(resolve));
    await allow("shop.1");
    await tokenChanged;
    expect((await liveRows(client, "shop.1")).rows).toHaveLength(3);
  },
);
