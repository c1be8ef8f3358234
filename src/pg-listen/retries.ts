// Applies pg-listen's retry options, and counts attempts as its `reconnect` event does.
import type { Driver } from "../core/driver.ts";
import type { HeraldOptions } from "../core/herald.ts";
import type { Options } from "./types.ts";

interface RetryEvents {
  attempt(number: number): void;
  giveUp(error: Error): void;
}

export class Retries {
  readonly #options: Options;
  readonly #events: RetryEvents;
  /** This is set from when the connection is lost until LISTEN is live again. */
  #outage: { since: number; attempts: number } | undefined;

  constructor(options: Options, events: RetryEvents) {
    this.#options = options;
    this.#events = events;
  }

  get timing(): HeraldOptions {
    const { paranoidChecking, retryInterval } = this.#options;
    const intervalMs = (failed: number): number =>
      typeof retryInterval === "function" ? retryInterval(failed) : (retryInterval as number);
    return {
      heartbeatMs: paranoidChecking === undefined ? undefined : paranoidChecking || Infinity,
      // The first retry is not delayed.
      retryDelayMs:
        retryInterval === undefined ? undefined : (retry) => (retry > 1 ? intervalMs(retry - 2) : 0),
    };
  }

  lost(): void {
    this.#outage = { since: Date.now(), attempts: 0 };
  }

  recovered(): void {
    this.#outage = undefined;
  }

  /** The same driver, but each attempt during an outage is announced, or refused once a limit is reached. */
  wrap(driver: Driver): Driver {
    return {
      ...driver,
      connect: async (sink, context) => {
        this.#beforeAttempt();
        return driver.connect(sink, context);
      },
    };
  }

  #beforeAttempt(): void {
    const outage = this.#outage;
    if (!outage) return;
    const { retryLimit, retryTimeout } = this.#options;
    let reached: string | undefined;
    if (retryLimit && outage.attempts + 1 >= retryLimit) reached = `retryLimit of ${retryLimit}`;
    if (retryTimeout && outage.attempts && Date.now() - outage.since > retryTimeout) {
      reached = `retryTimeout of ${retryTimeout} ms`;
    }
    if (reached) {
      const error = new Error(
        `Gave up reconnecting to PostgreSQL at the ${reached}. Remove that option to keep retrying.`,
      );
      this.#events.giveUp(error);
      throw error;
    }
    this.#events.attempt(++outage.attempts);
  }
}
