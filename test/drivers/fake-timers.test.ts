// The memory driver in a user's unit test that fakes every timer, as Jest's fake timers do.
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { connect, memoryDriver, mergeDrivers } from "../../src/index.ts";

beforeEach(() => {
  vi.useFakeTimers({
    toFake: ["queueMicrotask", "setTimeout", "clearTimeout", "setInterval", "setImmediate", "Date"],
  });
});
afterEach(() => void vi.useRealTimers());

test("listening, a long burst, replayLast and closing need no timer to be advanced", async () => {
  const herald = await connect(memoryDriver());
  const seen = [];
  await herald.listen("orders", ({ data }) => void seen.push(data));
  const numbers = Array.from({ length: 12_000 }, (_, n) => n);
  await Promise.all(numbers.map((n) => herald.notify("orders", n)));
  expect(seen).toEqual(numbers);

  const last = await new Promise((resolve) => herald.listen("orders", resolve, { replayLast: true }));
  expect(last.data).toBe(11_999);
  await herald.close();
});

test("merged memory drivers need none either", async () => {
  const herald = await connect(mergeDrivers({ eu: memoryDriver(), us: memoryDriver() }));
  const orders = await herald.listen("orders");
  await herald.notify("orders", 1, { source: "us" });
  expect((await orders[Symbol.asyncIterator]().next()).value).toMatchObject({ data: 1, source: "us" });
  await herald.close();
});
