// The options `decode` and `initial` of live rows, and `preloadRows`.
import { expect, onTestFinished, test, vi } from "vitest";
import { z } from "zod";
import { liveRows, preloadRows } from "../../src/index.ts";
import { reader } from "../support/durable.ts";
import { startRows } from "../support/rows.ts";

const ids = (live) => live.rows.map(({ id }) => id);

test("decode runs once for each version of a row, and a row that it refuses closes only its own view", async () => {
  const { connect, write } = await startRows("Node");
  await write("insert into accounts (id, balance) values (1, 5), (2, 9)");
  const herald = await connect();
  const decode = vi.fn(({ id, balance }) => ({ id, debt: -balance }));
  const live = await liveRows(herald, "shop.1", { decode, orderBy: "debt" });
  const strict = await liveRows(herald, "shop.1", {
    decode: z.object({ id: z.number(), balance: z.number().min(0) }),
  });
  const [second] = live.rows;
  expect(live.rows).toEqual([
    { id: 2, debt: -9 },
    { id: 1, debt: -5 },
  ]);
  const changes = [];
  live.on("change", (each) => changes.push(...each));
  const dropped = [];
  strict.on("change", (each) => dropped.push(...each.map(({ op, old }) => [op, old.id, old.balance])));

  await live.awaitTransaction(await write("update accounts set balance = -1 where id = 1"));
  expect(changes).toEqual([
    { op: "update", key: { id: 1 }, old: { id: 1, debt: -5 }, new: { id: 1, debt: 1 } },
  ]);
  expect(live.rows[0]).toBe(second);
  expect(live.get({ id: 2 })).toBe(second);
  expect(decode).toHaveBeenCalledTimes(3);
  expect([strict.status, strict.rows, strict.error.code]).toEqual(["closed", [], "INVALID_PAYLOAD"]);
  expect(strict.error.message).toContain("balance");
  expect(dropped.sort()).toEqual([
    ["delete", 1, 5],
    ["delete", 2, 9],
  ]);

  await live.close();
  await expect(liveRows(herald, "shop.1", { decode: async (row) => row })).rejects.toThrow(/asynchronous/);
  await expect(liveRows(herald, "shop.1", { decode: {} })).rejects.toMatchObject({ code: "INVALID_OPTION" });
  await expect(liveRows(herald, "shop.1", { initial: [] })).rejects.toThrow(/preloadRows/);
  expect(herald.stats().subscriptions).toBe(0);

  const warn = vi.spyOn(console, "warn").mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  await liveRows(herald, "shop.1", { limit: 50 });
  expect(warn.mock.calls).toEqual([[expect.stringMatching(/"limit".*live query/)]]);
});

test.for(["Node", "the gateway in Node", "the edge by bridge"] as const)(
  "through %s, initial rows catch up with no load, and load once their cursor has expired",
  async (path) => {
    const { db, connect, write, settled } = await startRows(path);
    await db.query("alter table accounts add price numeric; select herald.compile_watches()");
    await write("insert into accounts (id, price) values (1, 12.50), (2, 12345678901234567890.5)");
    const server = await reader(db.url);
    const initial = JSON.parse(JSON.stringify(await preloadRows(server, "shop.1")));
    expect(initial.rows).toContain("12.50");
    expect(server.stats().subscriptions).toBe(0);
    await server.notify("other");
    await write("insert into accounts (id) values (3); delete from accounts where id = 1");
    const fresh = await liveRows(server, "shop.1");

    const client = await connect();
    const loads = vi.spyOn(client, "rows");
    const live = await liveRows(client, "shop.1", { initial });
    await expect.poll(() => live.rows).toEqual(fresh.rows);
    expect([ids(live), live.rows[0].price, loads.mock.calls]).toEqual([[2, 3], "12345678901234567890.5", []]);
    expect(ids(await liveRows(client, "shop.2", { initial }))).toEqual([]);
    await live.close();

    await write("update accounts set price = null");
    await settled(await liveRows(client, "shop.1", { initial: { ...initial, cursor: "another.1" } }));
  },
);

test("preloadRows sees a write just before it, and fails rather than waits for ever", async () => {
  const { db, connect, write } = await startRows("Node");
  const herald = await connect();
  await liveRows(herald, "shop.1");
  await write("insert into accounts (id) values (41)");
  expect((await preloadRows(herald, "shop.1")).rows).toContain("41");
  await expect(preloadRows(herald, "unwatched")).rejects.toMatchObject({ code: "UNSUPPORTED" });

  await (await db.session()).query("begin; lock table accounts");
  await expect(preloadRows(herald, "shop.1", { timeoutMs: 50 })).rejects.toMatchObject({ code: "TIMEOUT" });
  const stop = new AbortController();
  const loading = preloadRows(herald, "shop.1", { signal: stop.signal });
  stop.abort(new Error("left"));
  await expect(loading).rejects.toThrow("left");
  expect(herald.stats().subscriptions).toBe(1);
});
