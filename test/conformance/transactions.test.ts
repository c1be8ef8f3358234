// A client learns each message's id and where its transaction ends, live and on replay.
import { expect, test } from "vitest";
import { HOSTS, range, startSystem } from "../system/system.ts";

test.for(HOSTS)(
  "on %s, ids and the ends of transactions arrive live, from the window and from the log",
  async (host) => {
    const system = await startSystem({ host, durable: true, vars: { HERALD_WINDOW_BYTES: "8192" } });
    const client = await system.connect();
    const follow = async (since) => {
      const messages = [];
      const note = ({ id, continues = false }) => void messages.push({ id, continues });
      return { messages, cursor: (await client.listen("orders", note, { since })).cursor };
    };
    const logged = () =>
      system.database.query("select id, continues from herald.log where channel = 'orders' order by seq");

    const live = await follow();
    await system.database.query(
      "select herald.publish('orders', '1'), herald.publish('orders', '2'), herald.publish('refunds', '3')",
    );
    await expect.poll(() => live.messages).toMatchObject([{ continues: true }, { continues: false }]);
    const recent = await follow(live.cursor);
    await expect.poll(() => recent.messages).toEqual(await logged());

    await system.send("orders", ...range(1, 1_200));
    await expect.poll(() => live.messages.length).toBe(1_202);
    const old = await follow(live.cursor);
    await expect.poll(() => old.messages).toEqual(await logged());
    expect(live.messages).toEqual(old.messages);
    expect(new Set(live.messages.map(({ id }) => id)).size).toBe(1_202);
  },
);
