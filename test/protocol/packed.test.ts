import * as fc from "fast-check";
import { expect, test } from "vitest";
import { pack, parseServerFrame } from "../../src/protocol/packed.ts";

const text = fc.oneof(fc.string({ unit: "binary" }), fc.stringMatching(/^[\0"\\\na]{0,6}$/));
const message = fc.record({
  type: fc.constant("message"),
  channel: text,
  cursor: fc.constant("log.7"),
  payload: text,
});

test("any message is read back exactly from a packed frame, unless it has a NUL and so is not packed", async () => {
  await fc.assert(
    fc.property(fc.array(message), (messages) => {
      const packable = messages.filter(({ channel, payload }) => !(channel + payload).includes("\0"));
      const frame = `{"type":"events","events":[],"cursor":"log.7"}${messages.map(pack).join("")}`;
      expect(parseServerFrame(frame)).toEqual({ type: "events", events: packable, cursor: "log.7" });
    }),
    { seed: 10, numRuns: 500 },
  );
});
