// Any input gives a parser's value or its refusal. The largest inputs are the shapes that make a careless parser take
// quadratic time or overflow its stack: at a million characters, such a parser would never finish.
import * as fc from "fast-check";
import { expect, test } from "vitest";
import { defaultCodec } from "../../src/core/codecs/codecs.ts";
import { parseJson } from "../../src/core/codecs/json.ts";
import { parseCursor } from "../../src/core/cursor.ts";
import { checkTopic, parseTopic } from "../../src/core/topics.ts";
import { parseServerFrame } from "../../src/protocol/packed.ts";
import { parseBridgeFrame, parseClientFrame } from "../../src/protocol/parse.ts";

function outcome(parse, text) {
  try {
    return { value: parse(text) };
  } catch (error) {
    return { error };
  }
}

const field = fc.string({ maxLength: 4 });
const odd = fc.oneof(
  fc.jsonValue({ maxDepth: 1 }),
  fc.constantFrom(["__proto__"], [-1], [0.5], [9], "events"),
);
const head = fc.record(
  {
    type: fc.oneof(fc.constant("events"), odd),
    events: fc.oneof(fc.constant([]), odd),
    ids: fc.oneof(fc.array(field), odd),
    continues: fc.oneof(fc.array(fc.nat(2)), odd),
  },
  { requiredKeys: ["type", "events"] },
);
const nearlyPacked = fc
  .tuple(head, fc.array(field, { maxLength: 9 }))
  .map(([json, fields]) => [JSON.stringify(json), ...fields].join("\0"));

test("a gateway's frame is read with every message whole, or refused", async () => {
  let packedFrames = 0;
  await fc.assert(
    fc.property(fc.oneof(fc.string({ unit: "binary" }), fc.json(), nearlyPacked), (text) => {
      const { value, error } = outcome(parseServerFrame, text);
      if (error) return void expect(error).toBeInstanceOf(SyntaxError);
      expect(typeof value.type).toBe("string");
      if (!text.includes("\0")) return;
      packedFrames++;
      const fields = value.events.flatMap(({ channel, cursor, payload }) => [channel, cursor, payload]);
      expect(fields).toEqual(text.split("\0").slice(1));
    }),
    { seed: 21, numRuns: 4000 },
  );
  expect(packedFrames).toBeGreaterThan(10);
  expect([].continues).toBeUndefined();
});

test("JSON with big numbers is refused exactly when JSON.parse refuses it, and keeps its shape", async () => {
  const parts = [
    '"',
    "\\",
    '\\"',
    "[",
    "]",
    "{",
    "}",
    ",",
    ":",
    "-",
    ".",
    "e",
    "0",
    "1e400",
    "9007199254740993",
  ];
  const text = fc.array(fc.constantFrom(...parts), { maxLength: 7 }).map((list) => list.join(""));
  const shape = (value) => JSON.stringify(value, (_, part) => (typeof part === "object" ? part : 0));
  await fc.assert(
    fc.property(text, (json) => {
      const [ours, plain] = [outcome(parseJson, json), outcome(JSON.parse, json)];
      expect([ours.error?.name, shape(ours.value)]).toEqual([plain.error?.name, shape(plain.value)]);
    }),
    { seed: 22, numRuns: 8000 },
  );
});

const MILLION = 1024 * 1024;
const fill = (unit) => unit.repeat(MILLION / unit.length);
const BIG = "9007199254740993";

test.for([
  ["digits", fill("1")],
  ["zeros in a fraction", `0.${fill("0")}1`],
  ["zeros between digits", `1${fill("0")}1`],
  ["an exponent", `1e${fill("9")}`],
])("a number with a million %s keeps its text", ([, text]) => {
  expect(parseJson(text) === text).toBe(true);
});

test.for([
  ["escapes", `["${fill("\\\\")}",${BIG}]`],
  ["quotes", `["${fill('\\"')}",${BIG}]`],
  ["big numbers", `[${`${BIG},`.repeat(60_000)}${BIG}]`],
  ["runs of digits that are just short enough", `[${"123456789012345,".repeat(60_000)}${BIG}]`],
  ["brackets", `[${"[".repeat(MILLION / 2)}${"]".repeat(MILLION / 2)},${BIG}]`],
])("a big number after a mebibyte of %s is still exact", ([, text]) => {
  expect(defaultCodec.decode(text).at(-1)).toBe(BIG);
});

test.for([".", "a.", "*.", "a", "1", ".1", "\0", "[", '{"type":', "\ud800"])(
  "a million times %j is no cursor, pattern or frame",
  (unit) => {
    const text = fill(unit);
    expect(parseCursor(text)).toBeUndefined();
    expect(outcome(checkTopic, parseTopic(text)).error).toMatchObject({ code: "INVALID_CHANNEL" });
    expect(outcome(parseServerFrame, text).error).toBeInstanceOf(SyntaxError);
    for (const parse of [parseClientFrame, parseBridgeFrame]) expect(parse(text)).toBeTypeOf("string");
  },
);
