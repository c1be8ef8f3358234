import { expect, test } from "vitest";
import { brief, range, read, recorder } from "../../support/events.ts";
import { settle, steppedHerald } from "../../support/stepped-driver.ts";

async function stalled(options, listenOptions) {
  const rig = await steppedHerald({ bufferSize: 3, ...options });
  const subscription = await rig.listen("a", listenOptions);
  const send = (from, to) => {
    for (const number of range(from, to)) rig.step.message("a", number);
  };
  return { ...rig, subscription, send };
}

test("by default a slow reader gets what was buffered, then SLOW_READER, and its channel is released", async () => {
  const { subscription, send, step } = await stalled();
  send(1, 5);
  await step.answer("unlisten a");
  await expect(subscription.closed).rejects.toMatchObject({ code: "SLOW_READER" });
  expect(await read(subscription, 3)).toEqual([1, 2, 3]);
  await expect(read(subscription, 1)).rejects.toMatchObject({ code: "SLOW_READER" });
});

test("a neglected reader gets one gap that counts what it missed", async () => {
  const { herald, subscription, send } = await stalled({ slowReader: "neglect" });
  send(1, 10);
  expect(herald.stats()).toMatchObject({ messages: 10, buffered: 3, dropped: 7, gaps: { overflow: 1 } });
  expect(await read(subscription, 1)).toEqual([1]);
  send(11, 11);
  expect(await read(subscription, 4)).toEqual([2, 3, "overflow:7", 11]);
});

test("drop-oldest keeps the newest messages behind one gap", async () => {
  const { subscription, send } = await stalled({ slowReader: "drop-oldest" });
  send(1, 5_000);
  expect(await read(subscription, 4)).toEqual(["overflow:4997", 4_998, 4_999, 5_000]);
});

test("a subscription's own size and policy win, so size 1 gives the latest only", async () => {
  const { subscription, send } = await stalled({}, { slowReader: "drop-oldest", bufferSize: 1 });
  send(1, 4);
  expect(await read(subscription, 2)).toEqual(["overflow:3", 4]);
});

test("the policy and the size can be changed while running", async () => {
  const { herald, subscription, send } = await stalled();
  herald.slowReader = "neglect";
  send(1, 4);
  herald.bufferSize = 4;
  send(5, 5);
  herald.slowReader = "drop-oldest";
  send(6, 6);
  expect(await read(subscription, 6)).toEqual(["overflow:1", 2, 3, "overflow:1", 5, 6]);
});

test("a gap finds room in a full buffer, and merged with a counted one it has no count", async () => {
  const { subscription, send, lose, reconnect, step } = await stalled({ slowReader: "neglect" });
  send(1, 5);
  await lose();
  await reconnect();
  await step.answer("listen a");
  send(6, 6);
  const { value } = await subscription.batches().next();
  expect(value.map(brief)).toEqual([1, 2, 3, "reconnect"]);
});

test("an unbounded buffer drops nothing", async () => {
  const { subscription, send } = await stalled({ bufferSize: Infinity });
  send(1, 30_000);
  expect(await read(subscription, 30_000)).toEqual(range(1, 30_000));
});

test("a stuck handler delays nobody else, and its end is reported", async () => {
  const { herald, send, errors } = await stalled({}, () => new Promise(() => {}));
  const quick = recorder();
  await herald.listen("a", quick);
  send(1, 10);
  expect(quick.seen).toEqual(range(1, 10));
  await settle();
  expect(errors).toMatchObject([{ code: "SLOW_READER" }]);
});

test("settings that cannot work are refused, with the choices", async () => {
  const { herald } = await stalled();
  expect(() => Object.assign(herald, { slowReader: "drop" })).toThrow(/close, neglect, drop-oldest/);
  expect(() => Object.assign(herald, { slowReader: "catch-up" })).toThrow(/durable/);
  for (const options of [{ bufferSize: 0 }, { bufferSize: NaN }, { limit: 1.5 }, { concurrency: "2" }]) {
    await expect(herald.listen("a", options)).rejects.toMatchObject({ code: "INVALID_OPTION" });
  }
});
