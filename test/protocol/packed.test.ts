import * as fc from "fast-check";
import { expect, test } from "vitest";
import { addToHead, pack, packedFrame, parseServerFrame } from "../../src/protocol/packed.ts";

const text = fc.oneof(fc.string({ unit: "binary" }), fc.stringMatching(/^[\0"\\\na]{0,6}$/));
const message = fc.record({
  type: fc.constant("message"),
  channel: text,
  cursor: fc.constant("log.7"),
  payload: text,
  id: fc.string({ minLength: 1 }),
  continues: fc.constantFrom(true, undefined),
});

test("any message is read back exactly from a packed frame, unless it has a NUL and so is not packed", async () => {
  await fc.assert(
    fc.property(fc.array(message), (messages) => {
      const packable = messages.filter(({ channel, payload }) => !(channel + payload).includes("\0"));
      const head = { ids: [], continues: [] };
      for (const [index, entry] of packable.entries()) addToHead(head, index, entry);
      const frame = packedFrame("log.7", head, messages.map(pack).join(""));
      // A reader that knows nothing of ids still finds three fields for each message.
      expect(frame.split("\0")).toHaveLength(1 + 3 * packable.length);
      expect(parseServerFrame(frame)).toEqual({ type: "events", events: packable, cursor: "log.7" });
    }),
    { seed: 10, numRuns: 500 },
  );
});
