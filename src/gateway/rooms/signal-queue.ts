// Signals that wait for their next hop. They go at once after a quiet spell, in batches under load, and never late.
import { after, soon } from "../../core/async/time.ts";
import type { Signal } from "../../protocol/rooms.ts";

/** A signal that has waited this long is dropped. */
const MAX_WAIT_MS = 1_000;
/** Past this many, new ones are dropped. */
const MAX_WAITING = 2_000;

/** Gives how long to pause before the next batch, now or once the hop is free again. It never fails. */
type SendSignals = (signals: Signal[]) => number | Promise<number>;

export class SignalQueue {
  readonly #send: SendSignals;
  readonly #isOpen: () => boolean;
  #waiting: Signal[] = [];
  /** When each of them came. */
  #times: number[] = [];
  #isBusy = false;

  /** While the hop is not open, signals wait for `flush`. */
  constructor(send: SendSignals, isOpen: () => boolean = () => true) {
    this.#send = send;
    this.#isOpen = isOpen;
  }

  push(signals: readonly Signal[]): void {
    const now = Date.now();
    if (this.#waiting.length >= MAX_WAITING) this.#dropLate(now);
    for (const signal of signals) {
      if (this.#waiting.length >= MAX_WAITING) break;
      this.#waiting.push(signal);
      this.#times.push(now);
    }
    this.flush();
  }

  flush(): void {
    if (this.#isBusy || !this.#waiting.length) return;
    this.#isBusy = true;
    soon(() => this.#sendBatch());
  }

  async #sendBatch(): Promise<void> {
    this.#dropLate(Date.now());
    const signals = this.#waiting;
    if (!signals.length || !this.#isOpen()) {
      this.#isBusy = false;
      return;
    }
    this.#waiting = [];
    this.#times = [];
    const pauseMs = await this.#send(signals);
    if (pauseMs) after(pauseMs, () => this.#sendBatch());
    else void this.#sendBatch();
  }

  #dropLate(now: number): void {
    let late = 0;
    while ((this.#times[late] ?? now) < now - MAX_WAIT_MS) late++;
    this.#waiting.splice(0, late);
    this.#times.splice(0, late);
  }
}
