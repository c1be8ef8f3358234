import { afterEach, beforeEach, expect, onTestFinished, test, vi } from "vitest";
import { backoffMs } from "../../../src/core/async/time.ts";
import { Supervisor } from "../../../src/core/feed/supervisor.ts";

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

const never = () => new Promise(() => {});

function supervise({ ping = async () => {}, open } = {}) {
  const log = [];
  const attempts = [];
  const supervisor = new Supervisor(
    {
      async open(attempt) {
        attempts.push(Object.assign(attempt, { at: Date.now() }));
        await open?.(attempts.length);
        return { ping, close: async () => {} };
      },
      up: () => log.push("up"),
      down: (error) => log.push(`down: ${error.message}`),
      failed: (error) => log.push(`failed: ${error.message}`),
    },
    {},
  );
  onTestFinished(() => supervisor.close());
  return { supervisor, log, attempts };
}

test("on the defaults, a link that goes silent is replaced within 12 s", async () => {
  const { supervisor, log } = supervise({ ping: never });
  await supervisor.start(false);
  await vi.advanceTimersByTimeAsync(10_500);
  expect(log).toEqual(["up", expect.stringContaining("silent"), "up"]);
});

test("traffic ahead of the heartbeat's reply keeps the connection, for as long as it lasts", async () => {
  const { supervisor, log, attempts } = supervise({ ping: never });
  await supervisor.start(false);
  for (let second = 0; second < 60; second++) {
    attempts[0].heard = true;
    await vi.advanceTimersByTimeAsync(1_000);
  }
  expect(log).toEqual(["up"]);
  await vi.advanceTimersByTimeAsync(10_200);
  expect(log[1]).toContain("silent");
});

test("through an hour's outage it retries under the cap, and reports it once", async () => {
  let away = true;
  const open = (count) => (count > 1 && away ? Promise.reject(new Error("refused")) : undefined);
  const { supervisor, log, attempts } = supervise({ open });
  await supervisor.start(false);
  attempts[0].lose(new Error("cut"));
  await vi.advanceTimersByTimeAsync(3_600_000);
  away = false;
  await vi.advanceTimersByTimeAsync(10_000);
  expect(log.map((line) => line.split(":")[0])).toEqual(["up", "down", "failed", "up"]);
  const pauses = attempts.slice(1).map(({ at }, index) => at - attempts[index].at);
  expect(pauses[0]).toBeLessThanOrEqual(100);
  expect(Math.max(...pauses)).toBeLessThanOrEqual(10_000);
  expect(Math.min(...pauses.slice(10))).toBeGreaterThanOrEqual(5_000);
});

test("the first retry is jittered too", () => {
  expect(new Set(Array.from({ length: 20 }, () => backoffMs(1, 100, 10_000))).size).toBeGreaterThan(10);
});

test("an attempt that hangs fails at its deadline", async () => {
  const { supervisor } = supervise({ open: never });
  const starting = supervisor.start(false).catch((error) => error);
  await vi.advanceTimersByTimeAsync(10_000);
  expect(await starting).toMatchObject({
    code: "CONNECTION_FAILED",
    message: expect.stringContaining("10000 ms"),
  });
});

test("wake checks a connection at once, and close leaves no timer", async () => {
  const ping = vi.fn(async () => {});
  const { supervisor } = supervise({ ping });
  await supervisor.start(false);
  supervisor.wake();
  expect(ping).toHaveBeenCalledOnce();
  await supervisor.close();
  expect(ping).toHaveBeenCalledOnce();
  expect(vi.getTimerCount()).toBe(0);
});
