import { expect, onTestFinished, test } from "vitest";
import { z } from "zod";
import { bytesCodec, connect, jsonCodec, memoryDriver, textCodec } from "../../../src/index.ts";
import { read, take } from "../../support/events.ts";

/** A dispatcher with typed channels, and a way to send it any text. */
async function open(channels) {
  const driver = memoryDriver();
  const errors = [];
  const herald = await connect(driver, { channels, onError: (error) => errors.push(error) });
  onTestFinished(() => herald.close());
  const sendText = (channel, ...payloads) =>
    Promise.all(payloads.map((text) => driver.notify(channel, text, {})));
  return { herald, errors, sendText };
}

const dates = { encode: (date) => date.toISOString(), decode: (text) => new Date(text) };

test.for([
  ["the default", undefined, "text", '"text"'],
  ["json", jsonCodec(), { id: [1] }, '{"id":[1]}'],
  ["text", textCodec(), "123", "123"],
  ["bytes", bytesCodec(), new Uint8Array([0, 255, 128]), "AP+A"],
  ["one's own", dates, new Date(0), "1970-01-01T00:00:00.000Z"],
])("%s codec gives back what was sent", async ([, codec, data, payload]) => {
  const { herald } = await open(codec && { a: codec });
  const subscription = await herald.listen("a");
  await herald.notify("a", data);
  expect(await take(subscription, 1)).toEqual([{ type: "message", channel: "a", payload, data }]);
});

test("a payload that a codec or schema refuses is a gap in its place, and is reported once", async () => {
  const { herald, errors, sendText } = await open({ j: jsonCodec(), "s.*": z.object({ id: z.number() }) });
  const [one, two] = [await herald.listen(["j", "s.x"]), await herald.listen("s.x")];
  await sendText("j", "1", "oops", "2");
  await sendText("s.x", '{"id":"7"}', '{"id":7,"extra":1}');
  expect(await read(one, 5)).toEqual([1, "invalid:1", 2, "invalid:1", { id: 7 }]);
  expect(await read(two, 2)).toEqual(["invalid:1", { id: 7 }]);
  expect(errors).toMatchObject([
    { code: "INVALID_PAYLOAD" },
    { message: expect.stringMatching(/"s\.x": id: /) },
  ]);
});

test("notify refuses what listeners could not read", async () => {
  const { herald } = await open({ s: z.object({ id: z.number() }), t: textCodec(), b: bytesCodec() });
  const loop = {};
  loop.self = loop;
  const bad = [
    ["s", { id: "7" }],
    ["t", 7],
    ["t", "a\0b"],
    ["t", "\ud800"],
    ["b", "x"],
    ["a", loop],
    ["a", () => {}],
  ];
  for (const [channel, data] of bad) {
    await expect(herald.notify(channel, data)).rejects.toMatchObject({ code: "INVALID_PAYLOAD" });
  }
});

test("an asynchronous schema keeps the order of messages, coming in and going out", async () => {
  const slowFirst = z.number().refine(async (number) => {
    await new Promise((resolve) => setTimeout(resolve, number === 1 ? 10 : 0));
    return number !== 3;
  });
  const { herald, sendText } = await open({ a: slowFirst });
  const subscription = await herald.listen(["a", "b"]);
  const sent = await Promise.allSettled(
    [1, 2, 3].map((n) => herald.notify("a", n)).concat(herald.notify("b", 4)),
  );
  await sendText("a", "3", "5");
  expect(sent.map(({ status }) => status)).toEqual(["fulfilled", "fulfilled", "rejected", "fulfilled"]);
  expect(await read(subscription, 5)).toEqual([1, 2, 4, "invalid:1", 5]);
});

test("a payload is decoded once, however many listen", async () => {
  let decoded = 0;
  const { herald } = await open({ a: { encode: String, decode: () => ++decoded } });
  await Promise.all([herald.listen("a"), herald.listen("a"), herald.listen({ pattern: "*" })]);
  await herald.notify("a", 1);
  expect(decoded).toBe(1);
});

test("something that is neither a codec nor a schema fails connect", async () => {
  await expect(open({ a: jsonCodec })).rejects.toMatchObject({ code: "INVALID_OPTION" });
});
