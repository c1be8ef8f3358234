// Wakes a loop that sleeps between rounds of work.
import { after } from "./time.ts";

/** Remembers a `wake` that comes while its one waiter is busy, so that none is lost. */
export class Wakeup {
  #pending = false;
  #resume: (() => void) | undefined;

  readonly wake = (): void => {
    this.#pending = true;
    this.#resume?.();
  };

  /** Resolves once `wake` has been called since the last wait, after `ms`, or when `signal` aborts. */
  wait(ms: number, signal: AbortSignal): Promise<void> {
    return new Promise((resolve) => {
      const resume = (): void => {
        clearTimeout(timer);
        signal.removeEventListener("abort", resume);
        this.#resume = undefined;
        this.#pending = false;
        resolve();
      };
      const timer = after(ms, resume);
      signal.addEventListener("abort", resume);
      this.#resume = resume;
      if (this.#pending || signal.aborted) resume();
    });
  }
}
