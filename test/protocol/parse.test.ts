import * as fc from "fast-check";
import { expect, test } from "vitest";
import { cutPage, PAGE_BYTES } from "../../src/protocol/bridge-frames.ts";
import { parseBridgeFrame, parseClientFrame } from "../../src/protocol/parse.ts";
import { parseTopicList } from "../../src/protocol/topic-list.ts";

const runs = { seed: 20_261_221, numRuns: 500 };
const text = fc.string({ unit: "binary" });
const topics = fc.array(fc.oneof(text, fc.record({ pattern: text })));
const cursor = fc.nat().map((seq) => `log.${seq}`);
const frame = (type, fields) => fc.record({ type: fc.constant(type), ...fields });

const clientFrame = fc.oneof(
  frame("auth", { id: fc.nat(), token: fc.option(text) }),
  frame("subscribe", { id: fc.nat(), topics }),
  frame("unsubscribe", { topics }),
  frame("read", { id: fc.nat(), topics, after: text, limit: fc.integer({ min: 1 }) }),
  frame("beforeLast", { id: fc.nat(), channel: text }),
);
const bridgeFrame = fc.oneof(
  frame("hello", {
    version: fc.nat(),
    session: text,
    sent: fc.nat(),
    term: fc.nat(),
    durable: fc.boolean(),
    allowed: fc.array(text),
    silenceMs: fc.nat(),
  }),
  frame("batch", {
    number: fc.nat(),
    messages: fc.array(fc.oneof(fc.tuple(text, text), fc.tuple(text, text, cursor))),
    cursor,
    listening: fc.array(fc.nat()),
    refused: fc.array(fc.tuple(fc.nat(), text)),
    up: fc.boolean(),
  }),
  frame("answer", { id: fc.nat(), cursor }),
);
const parsers = [
  ["client", parseClientFrame, clientFrame],
  ["bridge", parseBridgeFrame, bridgeFrame],
];

test.each(parsers)("every well-formed %s frame is read back as it was written", async (_, parse, frames) => {
  await fc.assert(
    fc.property(frames, (sent) => void expect(parse(JSON.stringify(sent))).toEqual(sent)),
    runs,
  );
});

test.each(parsers)(
  "a %s frame with one field of the wrong kind is refused, naming the field",
  async (_, parse, frames) => {
    const wrong = fc.constantFrom(
      -1,
      0.5,
      1e300,
      {},
      [null],
      [[{}]],
      [{ pattern: 1 }],
      [{ pattern: "a", more: 1 }],
    );
    await fc.assert(
      fc.property(frames, fc.nat(), wrong, (sent, index, value) => {
        const field = Object.keys(sent)[index % Object.keys(sent).length];
        expect(parse(JSON.stringify({ ...sent, [field]: value }))).toContain(`"${field}"`);
      }),
      runs,
    );
  },
);

test.each(parsers)(
  "anything else from a %s gives a reason that fits a close frame",
  async (_, parse, frames) => {
    const cut = fc.tuple(frames, fc.nat()).map(([sent, at]) => {
      const whole = JSON.stringify(sent);
      return whole.slice(0, at % whole.length);
    });
    const inherited = fc
      .constantFrom("__proto__", "constructor", "toString")
      .map((type) => JSON.stringify({ type }));
    await fc.assert(
      fc.property(
        fc.oneof(text, fc.json(), fc.uint8Array(), cut, inherited, fc.constant("[".repeat(30_000))),
        (data) => {
          expect(parse(data)).toMatch(/^[ -~]{1,123}$/);
        },
      ),
      runs,
    );
  },
);

test("a list reads the same however it was typed or saved", () => {
  const expected = ["orders", { pattern: "user.*" }, "a*b"];
  for (const list of [
    "orders,user.*,a*b",
    "\ufeff orders , user.*,\r\n\r\na*b,\n",
    ["orders", "user.*", "a*b"],
  ]) {
    expect(parseTopicList(list)).toEqual(expected);
  }
});

test("a page that is cut ends at a message and says that more follows", () => {
  const message = (seq, payload = "") => ({ type: "message", channel: "a", payload, cursor: `log.${seq}` });
  const page = {
    entries: [{ type: "gap", reason: "expired" }, message(1), message(2, "x".repeat(PAGE_BYTES)), message(3)],
    cursor: "log.9",
    more: false,
  };
  expect(cutPage(page, 1)).toEqual({ entries: page.entries.slice(0, 2), cursor: "log.1", more: true });
  expect(cutPage(page, 100)).toEqual({ entries: page.entries.slice(0, 3), cursor: "log.2", more: true });
});
