import { expect, test } from "vitest";
import { toPayloads } from "../../src/socket-io/bundles.ts";
import { encode } from "../../src/socket-io/messages.ts";
import { Stream } from "../../src/socket-io/stream.ts";

const bundle = (number) => toPayloads("a", number, encode({ type: "mark", id: number }), 1_000)[0];

function read(...payloads) {
  const seen = [];
  const listener = { message: ({ id }) => seen.push(id), gap: () => seen.push("gap") };
  const stream = new Stream(listener, { after: "start", skip: 0 });
  for (const [cursor, payload] of payloads.entries())
    stream.read(
      payload ? { type: "message", cursor: `c${cursor}`, payload } : { type: "gap", reason: "expired" },
    );
  return seen;
}

test("a bundle that the database lost is a gap, unless a gap has told of it", () => {
  expect(read(bundle(7), bundle(9))).toEqual([7, "gap", 9]);
  expect(read(bundle(7), undefined, bundle(9), bundle(11))).toEqual([7, "gap", 9, "gap", 11]);
});

test.each(["{}", "a 1 1/1 {", "a 1 1/1 [null]", "a 1 2/2 ]", 'a 1 1/1 [{},[["__proto__","x"],""]]'])(
  "the foreign payload %s is a gap",
  (payload) => expect(read(payload, bundle(1))).toEqual(["gap", 1]),
);
