// Waiting: backoff, pauses and deadlines.
import { onAbort, reasonOf } from "./abort.ts";

/** The longest delay that a timer takes. A longer one would fire at once. */
const MAX_TIMER_MS = 2 ** 31 - 1;

export type Timer = ReturnType<typeof setTimeout>;

/** `setTimeout` that also takes `Infinity`. */
export const after = (ms: number, run: () => void): Timer => setTimeout(run, Math.min(ms, MAX_TIMER_MS));

/** Runs `step` as a microtask. Jest's fake timers hold back `queueMicrotask`, but not promises. */
export const soon = (step: () => void): void => void Promise.resolve().then(step);

/** Resolves once the waiting microtasks have run. It avoids a timer where it can, since a test may have faked those. */
export function nextTask(): Promise<void> {
  if (typeof MessageChannel === "undefined") return sleep(0);
  return new Promise((resolve) => {
    const { port1, port2 } = new MessageChannel();
    port1.addEventListener("message", () => resolve(port1.close()));
    port1.start();
    port2.postMessage(0);
  });
}

/** The pause before retry number `failures`, from 1: it doubles up to the cap, and is jittered from the first. */
export const backoffMs = (failures: number, minMs: number, maxMs: number): number =>
  Math.min(maxMs, minMs * 2 ** Math.min(failures - 1, 40)) * (0.5 + Math.random() / 2);

/** Resolves after `ms`, or as soon as `signal` aborts. Never rejects. */
export function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const end = (): void => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", end);
      resolve();
    };
    const timer = after(ms, end);
    signal?.addEventListener("abort", end);
    if (signal?.aborted) end();
  });
}

/** Settles as `work` does, or rejects with the reason of `signal` if that aborts first. */
export function abortable<Result>(work: Promise<Result>, signal: AbortSignal): Promise<Result> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(reasonOf(signal));
    if (signal.aborted) abort();
    work.then(resolve, reject).finally(onAbort(signal, abort));
  });
}

/** Resolves true if `work` settles within `ms`, either way, and false if it does not. */
export function settlesWithin(work: Promise<unknown>, ms: number): Promise<boolean> {
  return new Promise((resolve) => {
    const timer = after(ms, () => resolve(false));
    const settled = (): void => {
      clearTimeout(timer);
      resolve(true);
    };
    work.then(settled, settled);
  });
}
