// The steps that a question takes on its way to Postgres, each before an answerer that the test plays.
import { beforeEach, expect, onTestFinished, test, vi } from "vitest";
import { refusal } from "../../src/protocol/bridge-frames.ts";
import { sharingEqual } from "../../src/questions/equal-questions.ts";
import { Postponements } from "../../src/questions/postponing.ts";
import { QuestionLink } from "../../src/questions/question-link.ts";
import { ReadBatches } from "../../src/questions/read-batches.ts";
import { settle } from "../gateway/rig.ts";

beforeEach(() => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
});

const rowsOf = (channel) => ({ type: "rows", channel });
const readOf = (channel, seq) => ({
  type: "read",
  topics: [channel],
  after: `log.${seq}`,
  until: "log.90000",
  limit: 9,
});

function answerer() {
  const asked = [];
  const ask = (question, { signal }) => new Promise((answer) => asked.push({ question, signal, answer }));
  return { asked, ask };
}

test("equal loads share one that begins after they asked, which is cancelled when the last has left", async () => {
  const { asked, ask } = answerer();
  const share = sharingEqual(ask);
  const [ann, bob] = [new AbortController(), new AbortController()];
  const first = share(rowsOf("a"), {});
  const later = [ann, bob].map(({ signal }) => share(rowsOf("a"), { signal }));
  asked[0].answer({ cursor: "old" });
  expect(await first).toEqual({ cursor: "old" });
  ann.abort();
  expect([asked.length, asked[1].signal.aborted]).toEqual([2, false]);
  bob.abort();
  expect([await Promise.all(later), asked[1].signal.aborted]).toEqual([
    [{ failed: true }, { failed: true }],
    true,
  ]);
});

test("a link keeps slots for other tables, passes a cancel on, and asks the next link only what is still wanted", async () => {
  const link = new QuestionLink(4);
  const frames = [];
  link.connect((frame) => frames.push(frame));
  link.answer(-1, { template: "shop.{1}" });
  const leaving = new AbortController();
  const left = link.ask(rowsOf("shop.0"), { signal: leaving.signal });
  for (const channel of ["shop.1", "shop.2", "news"]) link.ask(rowsOf(channel), {});
  leaving.abort();
  expect(await left).toEqual({ failed: true });
  const first = frames[0].id - 1;
  const sent = () =>
    frames.splice(0).map(({ type, id, question }) => question?.channel ?? `${type} ${id - first}`);
  expect([sent(), link.waiting]).toEqual([["shop.0", "shop.1", "news", "cancel 1"], 3]);
  link.connect((frame) => frames.push(frame));
  await settle();
  expect(sent()).toEqual(["shop.1", "news", "shop.2"]);
});

test("a question that an older peer takes over is refused, and never sent to it", async () => {
  const link = new QuestionLink(4);
  link.connect(() => {});
  const answers = Promise.all(["a", "b", "c"].map((channel) => link.ask(rowsOf(channel), {})));
  const tooOld = refusal("UNSUPPORTED", "Upgrade.");
  link.connect(
    () => expect.unreachable(),
    () => tooOld,
  );
  expect(await answers).toEqual([tooOld, tooOld, tooOld]);
});

test("a crowd tries a locked table one at a time, and all of it goes on when the lock has gone", async () => {
  const postponements = new Postponements();
  let answer = { failed: true, postponed: "locked", template: "shop.{1}" };
  const ask = vi.fn(async () => answer);
  const loaded = vi.fn();
  for (let client = 0; client < 60; client++)
    postponements.waitOut(new AbortController().signal, ask).then(loaded);
  await vi.advanceTimersByTimeAsync(4_000);
  expect([ask.mock.calls.length < 60 + 15, loaded.mock.calls.length]).toEqual([true, 0]);
  answer = { rows: { rows: "[]" } };
  await vi.advanceTimersByTimeAsync(400);
  expect(loaded.mock.calls).toEqual(Array(60).fill([answer]));
});

test("a load is tried again with the long limit, and fails after half a minute behind a lock", async () => {
  const locked = { failed: true, postponed: "locked" };
  const waiting = new Postponements().waitOut(new AbortController().signal, async (long) =>
    long ? locked : { failed: true, postponed: "long" },
  );
  await vi.advanceTimersByTimeAsync(30_000);
  expect(await waiting).toBe(locked);
});

test("reads that wait together are one question, within the rate, and one that got no page is asked again", async () => {
  const { asked, ask } = answerer();
  const batches = new ReadBatches(2, ask);
  const answers = Array.from({ length: 100 }, (_, index) => batches.ask(readOf(`user.${index}`, index), {}));
  for (const { answer } of asked) answer({ page: "alone" });
  await vi.advanceTimersByTimeAsync(499);
  expect(asked).toHaveLength(2);
  await vi.advanceTimersByTimeAsync(2);
  asked[2].answer({ pages: asked[2].question.reads.map(({ topics }, index) => (index ? topics[0] : null)) });
  expect(await answers[99]).toEqual({ page: "user.99" });
  await vi.advanceTimersByTimeAsync(501);
  expect([batches.sent, asked[3].question]).toEqual([4, readOf("user.2", 2)]);
});

test("a short resume does not wait behind many long replays, even where each needs a read of its own", async () => {
  const { asked, ask } = answerer();
  const batches = Object.assign(new ReadBatches(50, ask), { gathers: false });
  for (let replay = 0; replay < 30; replay++) batches.ask(readOf("old", 2_000 * replay), {});
  batches.ask(readOf("mine", 89_999), {});
  for (const { answer } of asked.slice()) answer({ page: "old" });
  await settle();
  expect(asked.slice(2).map(({ question }) => question.topics[0])).toEqual(["old", "mine"]);
});

test("a link that a woken Hub has made anew does not take the answer to a question of the old one", async () => {
  const frames = [];
  const [, woken] = [0, 1].map(() => {
    const link = new QuestionLink(4);
    link.connect((frame) => frames.push(frame));
    return { link, answer: link.ask(rowsOf("a"), {}) };
  });
  for (const [index, { id }] of frames.entries()) woken.link.answer(id, { cursor: `${index}` });
  expect(await woken.answer).toEqual({ cursor: "1" });
});
