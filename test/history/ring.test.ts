import * as fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { covers } from "../../src/core/topics.ts";
import { GatewayRing } from "../../src/history/gateway-ring.ts";

const LIMITS = { maxBytes: 1_000_000, maxAgeMs: 60_000 };
const message = (channel, cursor) => ({ type: "message", channel, payload: cursor, cursor });
const question = (after, ...topics) => ({ type: "read", topics, after, limit: 1000 });
const payloads = (page) => page?.entries.map((entry) => entry.payload ?? entry);

function ringAt(cursor, topics, limits = LIMITS) {
  const ring = new GatewayRing(limits);
  ring.add([], cursor);
  for (const topic of topics) ring.follow(topic);
  return ring;
}

test("whatever is followed, dropped and trimmed, a page from the ring is exactly what the stream had", () => {
  const channel = fc.constantFrom("a.x", "a.y", "b");
  const topic = fc.oneof(channel, fc.constant({ pattern: "a.*" }));
  const step = fc.oneof(
    { weight: 5, arbitrary: fc.record({ send: channel }) },
    { weight: 2, arbitrary: fc.record({ follow: topic }) },
    fc.record({ unfollow: topic }),
  );
  let answered = 0;
  fc.assert(
    fc.property(fc.array(step, { maxLength: 40, size: "max" }), topic, (steps, wanted) => {
      const ring = ringAt("log.0", [], { ...LIMITS, maxBytes: 2000 });
      const followed = new Map();
      const stream = [];
      for (const { send, follow, unfollow } of steps) {
        if (follow) followed.set(JSON.stringify(follow), follow);
        if (follow) ring.follow(follow);
        if (unfollow) followed.delete(JSON.stringify(unfollow));
        if (unfollow) ring.unfollow(unfollow);
        if (!send) continue;
        const entry = message(send, `log.${stream.length + 1}`);
        stream.push(entry);
        ring.add([...followed.values()].some((each) => covers(each, send)) ? [entry] : [], entry.cursor);
        expect(ring.bytes).toBeLessThanOrEqual(2000);
      }
      for (let seq = 0; seq <= stream.length; seq++) {
        const page = ring.read(question(`log.${seq}`, wanted));
        const expected = stream.slice(seq).filter((entry) => covers(wanted, entry.channel));
        if (page?.entries.length) answered++;
        if (page) expect(page.entries).toEqual(expected);
        else expect(ring.readOrGap(question(`log.${seq}`, wanted)).entries[0].reason).toBe("expired");
      }
    }),
    { seed: 7, numRuns: 300 },
  );
  expect(answered).toBeGreaterThan(300);
});

test("a cursor from before a restore is not taken for the one that has its number", () => {
  const ring = ringAt("log.1.a", ["orders"]);
  ring.add([message("orders", "log.2.a"), message("orders", "log.3.a")], "log.3.a");
  expect(payloads(ring.read(question("log.2.a", "orders")))).toEqual(["log.3.a"]);
  expect(ring.read(question("log.2.b", "orders"))).toBeUndefined();
  ring.add([{ type: "gap", reason: "expired", cursor: "log.4.b" }], "log.4.b");
  ring.add([message("orders", "log.5.b")], "log.5.b");
  expect(ring.read(question("log.2.a", "orders"))).toBeUndefined();
  expect(payloads(ring.read(question("log.4.b", "orders")))).toEqual(["log.5.b"]);
});

test("older entries are joined to the ring with no overlap, for the topics that they are complete for", () => {
  const ring = ringAt("log.3.a", ["refunds"]);
  ring.follow("orders", 0);
  ring.add([message("orders", "log.4.a")], "log.6.a");
  ring.prepend("log.1.a", [message("orders", "log.2.a"), message("orders", "log.4.a")]);
  expect(payloads(ring.read(question("log.1.a", "orders")))).toEqual(["log.2.a", "log.4.a"]);
  expect(ring.read(question("log.1.a", "refunds"))).toBeUndefined();
  expect(ring.read(question("log.5.a", "orders"))).toBeUndefined();
  ring.prepend("log.5.a", []);
  expect(ring.read(question("log.5.a", "orders"))).toEqual({ entries: [], cursor: "log.6.a", more: false });
});

test("messages leave with age, which is a gap for their channel and not for a quiet one", () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const ring = ringAt("n.0", ["orders", "refunds"]);
  ring.add([message("orders", "n.1")], "n.1");
  expect(ring.beforeLast("orders")).toBe("n.0");
  vi.advanceTimersByTime(LIMITS.maxAgeMs);
  expect(ring.readOrGap(question("n.0", "orders", "refunds")).entries).toEqual([
    { type: "gap", reason: "expired", topics: ["orders"] },
  ]);
  expect([ring.beforeLast("orders"), ring.bytes]).toEqual([undefined, 0]);
});

test("a page ends at the cursor that it was asked to end at, and only the ring's own cursors count", () => {
  const ring = ringAt("log.1.a", ["orders"]);
  for (const seq of [2, 3, 4]) ring.add([message("orders", `log.${seq}.a`)], `log.${seq}.a`);
  const read = (after, until) => ring.read({ ...question(after, "orders"), until });
  expect(read("log.1.a", "log.3.a")).toMatchObject({
    entries: { length: 2 },
    cursor: "log.3.a",
    more: false,
  });
  expect(read("log.4.a", "log.2.a")).toEqual({ entries: [], cursor: "log.4.a", more: true });
  expect(read("log.1.a", "log.3.b")).toBeUndefined();
});

test("a reader learns of no gap on a topic that is not its own", () => {
  const ring = ringAt("log.1", ["news", "private", { pattern: ">" }]);
  const gap = { type: "gap", reason: "invalid", dropped: 1, cursor: "log.2" };
  ring.add([{ ...gap, topics: ["private", { pattern: ">" }] }, message("news", "log.3")], "log.3");
  expect(payloads(ring.read(question("log.1", "news")))).toEqual(["log.3"]);
  expect(payloads(ring.read(question("log.1", "private")))).toEqual([{ ...gap, topics: ["private"] }]);
});
