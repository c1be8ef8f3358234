// The option `decode` of live rows.
import { expect, onTestFinished, test, vi } from "vitest";
import { z } from "zod";
import { liveRows } from "../../src/index.ts";
import { startRows } from "../support/rows.ts";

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
  expect(herald.stats().subscriptions).toBe(0);

  const warn = vi.spyOn(console, "warn").mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  await liveRows(herald, "shop.1", { limit: 50 });
  expect(warn.mock.calls).toEqual([[expect.stringMatching(/"limit".*live query/)]]);
});
