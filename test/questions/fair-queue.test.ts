import { beforeEach, expect, onTestFinished, test, vi } from "vitest";
import { sleep } from "../../src/core/async/time.ts";
import { FairQueue } from "../../src/questions/fair-queue.ts";

beforeEach(() => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
});

/** Keeps each asker asking for `ms` at a time, and gives the time that each has had after 20 seconds. */
async function timeShares(askers) {
  const queue = new FairQueue(4);
  const { signal } = new AbortController();
  const used = askers.map(() => 0);
  for (const [index, { ms, table }] of askers.entries()) {
    void (async () => {
      for (;;) {
        await queue.run({ table, asker: `${index}` }, () => sleep(ms, signal));
        used[index] += ms;
      }
    })();
  }
  await vi.advanceTimersByTimeAsync(20_000);
  return used;
}

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

test("the askers of one table get equal time, however long their questions take", async () => {
  const used = await timeShares([20, 20, 20, 20, 20, 20, 100, 100].map((ms) => ({ table: "a", ms })));
  expect(Math.max(...used) / Math.min(...used)).toBeLessThan(1.3);
});

test("tables get equal time, however many ask for each", async () => {
  const crowd = (table, count, ms) => Array.from({ length: count }, () => ({ table, ms }));
  const used = await timeShares([...crowd("a", 4, 20), ...crowd("b", 4, 20), ...crowd("c", 60, 100)]);
  const tables = [used.slice(0, 4), used.slice(4, 8), used.slice(8)].map(sum);
  expect(Math.max(...tables) / Math.min(...tables)).toBeLessThan(1.3);
});

test("long work leaves a slot to its own table, and two to the others", async () => {
  const queue = new FairQueue(4);
  const started = [];
  const ask = (table, length) =>
    queue.run(
      { table, length },
      (mayRunLong) => new Promise(() => started.push([table, length, mayRunLong])),
    );
  for (const table of ["a", "a", "b", "b", "c"]) ask(table, "long");
  ask("a", "unknown");
  ask("a", "unknown");
  ask("c", "unknown");
  expect(started).toEqual([
    ["a", "long", true],
    ["b", "long", true],
    ["a", "unknown", false],
    ["c", "unknown", false],
  ]);
});

test("a stream of newcomers does not keep an asker's second question waiting", async () => {
  const queue = new FairQueue(4);
  let newcomers = 0;
  const arrive = () => queue.run({ table: "a", asker: `${newcomers++}` }, () => sleep(10)).then(arrive);
  for (let lane = 0; lane < 10; lane++) arrive();
  const page = () => queue.run({ table: "a", asker: "regular" }, () => sleep(10));
  const done = vi.fn();
  page().then(page).then(done);
  await vi.advanceTimersByTimeAsync(300);
  expect(done).toHaveBeenCalled();
});

test("work whose asker has left is never begun", async () => {
  const queue = new FairQueue(4);
  const leaving = new AbortController();
  const work = vi.fn(() => sleep(10));
  const asked = [1, 2, 3].map(() => queue.run({ table: "a", signal: leaving.signal }, work));
  leaving.abort();
  await expect(asked[2]).rejects.toMatchObject({ name: "AbortError" });
  await vi.advanceTimersByTimeAsync(100);
  expect(work).toHaveBeenCalledTimes(2);
});
