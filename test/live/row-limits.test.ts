// What a copy refuses or leaves out, on a stepped driver.
import { expect, test } from "vitest";
import { HeraldError } from "../../src/core/errors.ts";
import { MAX_CHANNEL_ROWS } from "../../src/live/row-copy.ts";
import { page, put, rig, row } from "./stepped-rows.ts";

const insert = (id) => ({ ...put(id), op: "insert" });

test("a page that is refused each time closes the rows with that error", async () => {
  const { begin, step } = await rig();
  const { opening } = await begin();
  for (let load = 0; load < 4; load++) {
    await step.answer("rows c", page([row(1)], { next: "2" }));
    await step.fail("rows c 2", new HeraldError("INVALID_OPTION", "No such place."));
  }
  await expect(opening).rejects.toThrow("No such place.");
});

test("the change of another table is ignored, and its transaction still counts", async () => {
  const { begin, step, commit, fence } = await rig();
  const { opening } = await begin();
  await step.answer("rows c", page([row(1)], { ...fence(), description: { schema: "s", table: "t" } }));
  const live = await opening;
  await live.awaitTransaction(await commit([{ ...put(1, 7), schema: "s", table: "other" }]));
  await commit([
    { op: "truncate", schema: "elsewhere" },
    { ...put(2), schema: "s" },
  ]);
  expect(live.rows).toEqual([row(1), row(2)]);
});

test.for([
  ["whose end has not come", MAX_CHANNEL_ROWS + 1, true],
  ["that is whole", MAX_CHANNEL_ROWS, false],
] as const)(
  "a transaction of too many rows %s leads to a load, and none of them is shown",
  async ([, count, unfinished]) => {
    const { open, step, commit } = await rig();
    const live = await open([row(0)]);
    await commit(
      Array.from({ length: count }, (_, index) => insert(index + 1)),
      { unfinished },
    );
    await step.fail("rows c", new HeraldError("LIMIT_EXCEEDED", "Too many."));
    expect([live.heard, live.error.code]).toEqual([["stale", "delete 0", "closed"], "LIMIT_EXCEEDED"]);
  },
);
