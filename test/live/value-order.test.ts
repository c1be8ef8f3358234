// The order and the identity of values, by their column's type.
import { expect, test } from "vitest";
import { SortedRows } from "../../src/live/row-order.ts";
import { RowTable } from "../../src/live/row-table.ts";

/** The values as a copy shows them, when they are its keys and arrive in the given order. */
function shown(values: unknown[], types) {
  const table = new RowTable();
  table.replace(
    values.map((value) => [{ value }, { value }]),
    types,
  );
  return new SortedRows("value").read(table).map(({ value }) => value);
}

const rotations = (values: unknown[]) =>
  [values, values.toReversed()].flatMap((list) =>
    list.map((_, at) => [...list.slice(at), ...list.slice(0, at)]),
  );

const HUGE = "9".repeat(400);

test.for<[string, unknown, unknown[]]>([
  ["floats", "number", ["-Infinity", -1e300, -1, 0, 1e-7, 2, 10, "Infinity", "NaN", null]],
  [
    "numerics that JavaScript would round",
    "number",
    [
      `-${HUGE}`,
      "-9007199254740993",
      -9007199254740992,
      0.1,
      "0.10000000000000000001",
      1e21,
      "1000000000000000000001",
      HUGE,
      "Infinity",
    ],
  ],
  [
    "text that looks like versions",
    undefined,
    ["2026.03.09.120000", "2026.10.01.000000", "999.1.1.1.1.1.1.1.1"],
  ],
  ["text that looks like numbers", undefined, ["1000000000000000000", "5A", "9000000000000000"]],
  ["an enum", ["low", "medium", "high"], ["low", "medium", "high", null]],
  ["JSON", "json", ["1", "true", 1, 2, 10, [1], true, { a: 1 }, { a: 2 }]],
])("%s have one order, and stay apart as keys", ([, type, ordered]) => {
  for (const values of rotations(ordered))
    expect(shown(values, type ? { value: type } : {})).toEqual(ordered);
});

test("without types, as from an older gateway, every copy still has the same order", () => {
  const ordered = [2, "9000000000000000", "1000000000000000000", "2026.03.09.120000", "5A", "NaN"];
  for (const values of rotations(ordered)) expect(shown(values, undefined)).toEqual(ordered);
});

test("rows that have a place go by it, before their key", () => {
  const table = new RowTable();
  table.replace([1, 2, 3].map((id) => [{ id }, { id }, -id]));
  table.apply({ op: "update", key: { id: 2 }, new: { id: 2 }, place: 0 });
  expect(new SortedRows(undefined).read(table).map(({ id }) => id)).toEqual([3, 1, 2]);
});
