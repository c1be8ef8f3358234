// `preloadRows` on a live query whose worker is behind.
import { expect, test, vi } from "vitest";
import { preloadRows } from "../../src/index.ts";
import { queryDatabase } from "./rig.ts";

test("a preload of an open channel waits for the worker, and has every write from before the call", async () => {
  const db = await queryDatabase();
  await db.define("total", "select sum(points)::int as points from issues", "");
  await db.open("total");
  const herald = await db.connected();
  const blocker = await db.session();
  await blocker.query("begin; select from herald.query_states for no key update");
  await db.write("update issues set points = 100");

  const asked = vi.spyOn(herald, "rows");
  let isSettled = false;
  const preloading = preloadRows(herald, "total").finally(() => {
    isSettled = true;
  });
  await expect.poll(() => isSettled || asked.mock.calls.length > 2).toBe(true);
  await blocker.query("commit");

  expect((await preloading).rows).toContain('{"points":300}');
});
