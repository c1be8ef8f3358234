import { expect, onTestFinished, test, vi } from "vitest";
import { refusal } from "../../src/protocol/bridge-frames.ts";
import { databaseLimits, QuestionLanes } from "../../src/questions/question-lanes.ts";

const rowsOf = (channel) => ({ type: "rows", channel }) as const;

test("loads are held to their rate, and hold up no read of the log", () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const lanes = new QuestionLanes(databaseLimits({ logReadsPerSecond: 5 }));
  lanes.connect(({ id }) => queueMicrotask(() => lanes.answer(id, {})));
  for (let shop = 0; shop < 100; shop++) lanes.ask(rowsOf(`shop.${shop}`), {});
  lanes.ask({ type: "beforeLast", channel: "news" }, {});
  expect([lanes.sent("rows"), lanes.sent("past")]).toEqual([4, 1]);
  return vi.advanceTimersByTimeAsync(2_000).then(() => {
    // It is 20 a second, after a burst of as many.
    expect(Math.abs(lanes.sent("rows") - 60)).toBeLessThanOrEqual(1);
  });
});

test("a question that an older peer takes over is refused, and never sent to it", async () => {
  const lanes = new QuestionLanes(() => ({ maxOutstanding: 1 }));
  lanes.connect(() => {});
  const answers = Promise.all([lanes.ask(rowsOf("a"), {}), lanes.ask(rowsOf("b"), {})]);
  const tooOld = refusal("UNSUPPORTED", "Upgrade.");
  lanes.connect(
    () => expect.unreachable(),
    () => tooOld,
  );
  expect(await answers).toEqual([tooOld, tooOld]);
});
