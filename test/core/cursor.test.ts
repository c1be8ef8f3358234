import * as fc from "fast-check";
import { expect, test } from "vitest";
import { formatCursor, isAtOrBefore, parseCursor } from "../../src/core/cursor.ts";

const name = fc.stringMatching(/^[\w-]{1,64}$/);
const seq = fc.integer({ min: 0, max: 10 ** 15 - 1 });

test("a cursor reads back as it was written", async () => {
  await fc.assert(
    fc.property(name, seq, fc.option(name, { nil: undefined }), (log, seq, check) => {
      expect(parseCursor(formatCursor(log, seq, check))).toEqual({ log, seq, check });
    }),
    { seed: 1 },
  );
});

test("any text is either refused or read as a safe number", async () => {
  const text = fc.oneof(fc.string({ unit: "binary" }), fc.stringMatching(/^[a.]{1,3}[\d.e-]{1,20}$/));
  await fc.assert(
    fc.property(text, (cursor) => {
      const position = parseCursor(cursor);
      return !position || (Number.isSafeInteger(position.seq) && cursor.startsWith(`${position.log}.`));
    }),
    { seed: 2, numRuns: 2000 },
  );
});

test("cursors are ordered by number within a log, and not at all across logs", () => {
  expect(isAtOrBefore("a.9", "a.10")).toBe(true);
  expect(isAtOrBefore("a.10.x", "a.10")).toBe(true);
  expect(isAtOrBefore("a.10", "a.9")).toBe(false);
  expect(isAtOrBefore("a.1", "b.2")).toBe(false);
  expect(isAtOrBefore(undefined, "a.1")).toBe(false);
});
