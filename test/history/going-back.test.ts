// A log that goes back to a backup gives its numbers out again. No reader may take those messages for repeats.
import { describe, expect, test } from "vitest";
import { recorder } from "../support/events.ts";
import { steppedHerald } from "../support/stepped-driver.ts";

const BEFORE = "65a0000000000";
const AFTER = "65b0000000000";
const at = (n, time = BEFORE) => `log.${n}.${time}`;
const old = (n) => ({ type: "message", channel: "a", payload: `"old ${n}"`, cursor: at(n) });
const lastPage = (...numbers) => ({ entries: numbers.map(old), cursor: at(10), more: false });

/** Each leaves a reader that was served by pages up to 10, while the live stream stands at `live`. */
const readers = {
  async "after a reconnect"(live, ...numbers) {
    const rig = await steppedHerald({}, { cursors: true });
    const handler = recorder();
    await rig.listen("a", handler);
    rig.step.sink.advance(at(5));
    await rig.lose();
    await rig.reconnect();
    rig.step.sink.advance(at(live));
    await rig.step.answer("listen a");
    await rig.step.answer(`read ${at(5)} a`, lastPage(...numbers));
    return { step: rig.step, handler };
  },
  async "after since"(live, ...numbers) {
    const { herald, step, listen } = await steppedHerald({}, { cursors: true });
    await listen("a", () => {});
    step.sink.advance(at(live));
    const handler = recorder();
    await herald.listen("a", handler, { since: at(5) });
    await expect.poll(() => step.calls.length).toBe(1);
    await step.answer(`read ${at(5)} a`, lastPage(...numbers));
    return { step, handler };
  },
};

describe.each(Object.entries(readers))("%s", (_, open) => {
  const write = (step, ...numbers) => {
    for (const n of numbers) step.message("a", `new ${n}`, at(n, AFTER));
  };

  test("a replay that found nothing hides neither the gap nor the messages of a later restore", async () => {
    const { step, handler } = await open(10);
    step.sink.deliver({ type: "gap", reason: "expired", cursor: at(2) });
    write(step, 3, 10, 11);
    expect(handler.seen).toEqual(["expired", "new 3", "new 10", "new 11"]);
  });

  test("a live stream that is behind the pages repeats nothing", async () => {
    const { step, handler } = await open(7, 8, 10);
    for (const n of [8, 10, 11]) step.sink.deliver(old(n));
    expect(handler.seen).toEqual(["old 8", "old 10", "old 11"]);
  });

  test("a restore that the live stream never noticed, because it was behind, is a gap", async () => {
    const { step, handler } = await open(7, 8, 10);
    step.sink.deliver(old(8));
    write(step, 9, 10, 11);
    expect(handler.seen).toEqual(["old 8", "old 10", "expired", "new 9", "new 10", "new 11"]);
  });

  test("numbers that are given out again on another channel are a gap", async () => {
    const { step, handler } = await open(7, 8, 10);
    step.sink.deliver(old(8));
    step.sink.advance(at(10, AFTER));
    await expect.poll(() => handler.seen).toEqual(["old 8", "old 10", "expired"]);
  });

  test("a new primary whose clock is behind is a gap, and loses none of its messages", async () => {
    const { step, handler } = await open(7, 8, 10);
    step.sink.deliver(old(8));
    for (const n of [9, 10]) step.message("a", `new ${n}`, at(n, "6590000000000"));
    expect(handler.seen).toEqual(["old 8", "old 10", "expired", "new 9", "new 10"]);
  });

  test("a restore is told while the live stream is behind, even if nothing follows it", async () => {
    const { step, handler } = await open(7, 10);
    step.sink.deliver({ type: "gap", reason: "expired", cursor: at(2) });
    expect(handler.seen).toEqual(["old 10", "expired"]);
  });
});

describe("while a page is being read", () => {
  const fresh = (n) => ({ type: "message", channel: "a", payload: `"new ${n}"`, cursor: at(n, AFTER) });
  const expired = { type: "gap", reason: "expired", cursor: at(2) };
  const newPage = (...entries) => ({ entries, cursor: entries.at(-1).cursor, more: false });

  /** The reader asks for what follows 5, and the live stream then brings 11. */
  async function reading() {
    const { herald, step, listen } = await steppedHerald({}, { cursors: true });
    await listen("a", () => {});
    step.sink.advance(at(10));
    const handler = recorder();
    await herald.listen("a", handler, { since: at(5) });
    await expect.poll(() => step.calls.length).toBe(1);
    step.sink.deliver(old(11));
    return { step, handler };
  }

  test("a restore does not put what came live before it behind a page from after it", async () => {
    const { step, handler } = await reading();
    for (const entry of [expired, fresh(3), fresh(4)]) step.sink.deliver(entry);
    await step.answer(`read ${at(5)} a`, newPage(expired, fresh(3), fresh(4)));
    expect(handler.seen).toEqual(["expired", "new 3", "new 4"]);
    step.sink.deliver(fresh(5));
    await step.answer(`read ${at(4, AFTER)} a`, newPage(fresh(5)));
    step.sink.deliver(fresh(6));
    expect(handler.seen).toEqual(["expired", "new 3", "new 4", "new 5", "new 6"]);
  });

  test("a restore whose new history has passed the old one repeats nothing", async () => {
    const { step, handler } = await reading();
    for (const entry of [{ ...expired, cursor: at(10) }, fresh(11), fresh(12)]) step.sink.deliver(entry);
    await step.answer(`read ${at(5)} a`, newPage(old(10), fresh(11), fresh(12)));
    expect(handler.seen).toEqual(["old 10", "new 11", "new 12"]);
  });

  test("a restore that the page is first to notice is not followed by a message that it took back", async () => {
    const { step, handler } = await reading();
    await step.answer(`read ${at(5)} a`, newPage({ ...expired, cursor: at(9) }, fresh(10)));
    expect(handler.seen).toEqual(["expired", "new 10"]);
  });
});

test("a reader that is ahead of the live stream skips nothing by number, and has its source judge its cursor", async () => {
  const { herald, step, listen, lose, reconnect } = await steppedHerald({}, { cursors: true });
  const handler = recorder();
  await listen("a", handler);
  step.sink.deliver(old(10));
  await lose();
  await reconnect();
  step.sink.advance(at(7));
  await step.answer("listen a");
  await step.answer(`read ${at(10)} a`, { entries: [], cursor: at(10), more: true });
  expect(herald.connected).toBe(true);
  step.sink.advance(at(10, AFTER));
  const gap = { type: "gap", reason: "expired", cursor: at(10, AFTER) };
  await step.answer(`read ${at(10)} a`, { entries: [gap], cursor: gap.cursor, more: false });
  step.message("a", "new 11", at(11, AFTER));
  expect(handler.seen).toEqual(["old 10", "expired", "new 11"]);
});

test("a driver whose stream goes back with no gap is reported, and its readers get one", async () => {
  const { step, listen, errors } = await steppedHerald({}, { cursors: true });
  const handler = recorder();
  await listen("a", handler);
  for (const n of [5, 9, 2]) step.sink.advance(at(n));
  expect([handler.seen, errors.map(String)]).toEqual([["expired"], [expect.stringContaining("with no gap")]]);
});
