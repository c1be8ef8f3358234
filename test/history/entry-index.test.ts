import * as fc from "fast-check";
import { expect, test } from "vitest";
import { covers } from "../../src/core/topics.ts";
import { EntryIndex } from "../../src/history/entry-index.ts";

const channel = fc.constantFrom("a.x", "a.y", "b.x", "c");
const topic = fc.oneof(channel, fc.constantFrom({ pattern: "a.*" }, { pattern: "*.x" }, { pattern: ">" }));
const floorOf = (window, wanted) => window.incomplete([wanted], -1, () => 0).get(wanted);
const message = (name, seq) => ({ type: "message", channel: name, payload: String(seq) });

test("past a topic's floor the window has all of it, and the floor is no higher than it must be", async () => {
  const steps = fc.array(fc.oneof({ weight: 6, arbitrary: channel }, fc.constant("gap"), fc.nat(40)), {
    maxLength: 40,
    size: "max",
  });
  await fc.assert(
    fc.property(steps, topic, fc.integer({ min: 1, max: 30 }), (script, wanted, count) => {
      const window = new EntryIndex({ floor: 0, channels: [] });
      const history = [];
      let trimmed = 0;
      for (const step of script) {
        if (typeof step === "number") {
          trimmed = Math.max(trimmed, Math.min(step, history.length));
          window.trim(trimmed);
          continue;
        }
        const seq = history.length + 1;
        history.push({
          seq,
          entry: step === "gap" ? { type: "gap", reason: "reconnect" } : message(step, seq),
        });
        window.add(history.at(-1));
      }
      const own = history.filter(({ entry }) => entry.type === "gap" || covers(wanted, entry.channel));
      const floor = floorOf(window, wanted);
      expect(floor).toBe(own.findLast(({ seq }) => seq <= trimmed)?.seq ?? 0);
      expect(floorOf(new EntryIndex(window.trimmed), wanted)).toBe(floor);
      const expected = own.filter(({ seq }) => seq > floor).map(({ entry }) => entry);
      const { entries } = window.page({ topics: [wanted], limit: count }, floor, new Map(), "log.99");
      expect(entries).toEqual(expected.slice(0, count));
    }),
    { seed: 7, numRuns: 500 },
  );
});

test("what is remembered of trimmed channels is bounded, and forgetting one never hides its loss", () => {
  const window = new EntryIndex({ floor: 0, channels: [] });
  for (let seq = 1; seq <= 5000; seq++) window.add({ seq, entry: message(`c${seq}`, seq) });
  window.trim(5000);
  expect(window.trimmed.channels).toHaveLength(2000);
  expect([1, 3000, 5000].map((seq) => floorOf(window, `c${seq}`))).toEqual([3000, 3000, 5000]);
});

test("each of 256 patterns gets its own floor from 2,000 trimmed channels, in one pass over them", () => {
  const window = new EntryIndex({ floor: 0, channels: [] });
  for (let seq = 1; seq <= 2000; seq++) window.add({ seq, entry: message(`user.${seq}.a`, seq) });
  window.trim(2000);
  let reads = 0;
  const patterns = Array.from({ length: 256 }, (_, index) => ({
    get pattern() {
      reads++;
      return `user.${1900 + index}.*`;
    },
  }));
  const floors = [...window.incomplete(patterns, 1950, () => 0).values()];
  expect(floors).toEqual(Array.from({ length: 50 }, (_, index) => 1951 + index));
  expect(reads).toBeLessThan(256 * 4);
});
