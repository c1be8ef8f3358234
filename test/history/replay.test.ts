// Serving a subscription from the past, step by step.
import { expect, test } from "vitest";
import { brief, read, recorder } from "../support/events.ts";
import { settle, steppedHerald } from "../support/stepped-driver.ts";

const entry = (channel, n) => ({ type: "message", channel, payload: String(n), cursor: `log.${n}` });
const lastPage = (cursor, ...entries) => ({ entries, cursor: `log.${cursor}`, more: false });

/** A dispatcher with cursors, on which `a` and `b` are live at position 5. */
async function open() {
  const rig = await steppedHerald({}, { cursors: true });
  await rig.listen(["a", "b"], () => {});
  rig.step.sink.advance("log.5");
  return rig;
}

const reading = (step) => expect.poll(() => step.calls.length).toBe(1);

test.for([
  ["remove", ["a", "b"], "read log.1 a"],
  ["add", ["a"], "read log.1 a b"],
])("a handler that calls %s in the middle of a page gets nothing twice", async ([change, topics, next]) => {
  const { herald, step } = await open();
  const seen = [];
  const handler = (event) => {
    if (seen.push(brief(event)) === 1) subscription[change]("b");
  };
  const subscription = await herald.listen(topics, handler, { since: "log.0" });
  await reading(step);
  const all = [1, 2, 3].map((n) => entry("a", n));
  await step.answer(`read log.0 ${topics.join(" ")}`, lastPage(5, ...all));
  await step.answer(next, lastPage(5, entry("a", 2), entry("a", 3)));
  step.message("a", 6, "log.6");
  expect(seen).toEqual([1, 2, 3, 6]);
});

test("with replayLast, a handler gets every message that comes once listen has resolved", async () => {
  const { herald, step } = await open();
  step.message("a", 6, "log.6");
  const handler = recorder();
  await herald.listen("a", handler, { replayLast: true });
  for (const n of [7, 8]) step.message("a", n, `log.${n}`);
  await reading(step);
  await step.answer("read log.6 a", lastPage(8, entry("a", 7), entry("a", 8)));
  expect(handler.seen).toEqual([6, 7, 8]);
});

test("with replayLast, a change of channels during the look-up does not make the reader skip messages", async () => {
  const { herald, step } = await open();
  step.message("a", 6, "log.6");
  step.connections[0].beforeLast = () => new Promise(() => {});
  const subscription = await herald.listen(["a", "b"], { replayLast: true });
  for (const n of [7, 8]) step.message("a", n, `log.${n}`);
  await subscription.remove("b");
  await settle();
  expect(await read(subscription, 1)).toEqual([6]);
  await step.answer("read log.6 a", lastPage(8, entry("a", 7), entry("a", 8)));
  expect(await read(subscription, 2)).toEqual([7, 8]);
});

test("a handler's subscription has its cursor from the start, even if it is closed at once", async () => {
  const { herald } = await open();
  const subscription = await herald.listen("a", () => {}, { since: "log.2" });
  await subscription.close();
  expect(subscription.cursor).toBe("log.2");
});

test("a last page from a gateway that is behind the client does not end the replay", async () => {
  const { herald, step } = await open();
  const handler = recorder();
  await herald.listen("a", handler, { since: "log.0" });
  await reading(step);
  await step.answer("read log.0 a", lastPage(2, entry("a", 1), entry("a", 2)));
  await step.answer("read log.2 a", lastPage(2));
  await reading(step);
  await step.answer("read log.2 a", lastPage(5, entry("a", 4)));
  step.message("a", 6, "log.6");
  expect(handler.seen).toEqual([1, 2, 4, 6]);
});
