// Wakes a loop that sleeps between rounds of work.
import { after } from "../core/time.ts";

/** Remembers a ring that comes while its one waiter is busy, so that none is lost. */
export class Bell {
  #rung = false;
  #answer: (() => void) | undefined;

  readonly ring = (): void => {
    this.#rung = true;
    this.#answer?.();
  };

  /** Resolves once the bell has rung since the last wait, after `ms`, or when `signal` aborts. */
  wait(ms: number, signal: AbortSignal): Promise<void> {
    return new Promise((resolve) => {
      const answer = (): void => {
        clearTimeout(timer);
        signal.removeEventListener("abort", answer);
        this.#answer = undefined;
        this.#rung = false;
        resolve();
      };
      const timer = after(ms, answer);
      signal.addEventListener("abort", answer);
      this.#answer = answer;
      if (this.#rung || signal.aborted) answer();
    });
  }
}
