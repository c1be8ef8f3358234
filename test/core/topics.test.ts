import * as fc from "fast-check";
import { expect, test } from "vitest";
import { checkTopic, covers, parseTopic, TopicMap, topicKey } from "../../src/core/topics.ts";

const dotted = (...parts) =>
  fc.array(fc.constantFrom(...parts), { minLength: 1, maxLength: 3 }).map((list) => list.join("."));
const name = dotted("a", "b", "*", ">", "");
const pattern = fc
  .tuple(dotted("a", "b", "*"), fc.constantFrom("", ".>"))
  .map(([start, end]) => ({ pattern: start + end }));
const topic = fc.oneof(name.filter(Boolean), pattern, fc.constant({ pattern: ">" }));

/** The meaning of a topic, by a regular expression and not by the code under test. */
function matches(topic, channel) {
  if (typeof topic === "string") return topic === channel;
  const source = topic.pattern.replaceAll(".", "\\.").replaceAll("*", "[^.]*").replace(">", ".*");
  return new RegExp(`^${source}$`).test(channel);
}

test("a map finds exactly the topics that match a channel, once each, as they come and go", async () => {
  await fc.assert(
    fc.property(fc.array(fc.tuple(topic, fc.boolean())), name, (changes, channel) => {
      const map = new TopicMap();
      const model = new Map();
      for (const [each, add] of changes) {
        map[add ? "set" : "delete"](each, topicKey(each));
        model[add ? "set" : "delete"](topicKey(each), each);
      }
      const expected = [...model].filter(([, each]) => matches(each, channel)).map(([key]) => key);
      expect(map.match(channel).sort()).toEqual(expected.sort());
      expect(map.hasPatterns).toBe([...model.values()].some((each) => each.pattern));
    }),
    { seed: 5, numRuns: 2000 },
  );
});

test("a grant covers a topic exactly when it matches every channel that the topic does", async () => {
  const longer = (names) => names.flatMap((start) => ["a", "b", "z"].map((part) => `${start}.${part}`));
  const channels = [["a", "b", "z"]];
  while (channels.length < 5) channels.push(longer(channels.at(-1)));
  await fc.assert(
    fc.property(topic, topic, (grant, asked) => {
      const meant =
        typeof asked === "string" ? [asked] : channels.flat().filter((each) => matches(asked, each));
      expect(covers(grant, asked)).toBe(meant.every((each) => matches(grant, each)));
    }),
    { seed: 6, numRuns: 1000 },
  );
});

test.for([
  "",
  "a\0",
  "\udc00",
  "é".repeat(32),
  7,
  null,
  {},
  ...["a..b", "a.", "a*", "*a", ">.a", "a>"].map((pattern) => ({ pattern })),
])("%j is not a channel", (bad) => {
  expect(() => checkTopic(bad, 63)).toThrow(expect.objectContaining({ code: "INVALID_CHANNEL" }));
});

test("any text is accepted or refused as INVALID_CHANNEL, and an accepted pattern covers itself", async () => {
  await fc.assert(
    fc.property(fc.oneof(fc.string({ unit: "binary" }), fc.stringMatching(/^[a.*>\n]{1,8}$/)), (text) => {
      try {
        checkTopic({ pattern: text });
      } catch (error) {
        return error.code === "INVALID_CHANNEL";
      }
      return covers({ pattern: text }, parseTopic(text));
    }),
    { seed: 7, numRuns: 2000 },
  );
});
