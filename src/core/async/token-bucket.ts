// A rate with room for a burst.

export class TokenBucket {
  readonly #perMs: number;
  readonly #burst: number;
  #tokens: number;
  #at = Date.now();

  constructor(perSecond: number, burst: number) {
    this.#perMs = perSecond / 1000;
    this.#burst = this.#tokens = burst;
  }

  /** Takes a token if there is one. */
  take(): boolean {
    if (this.msUntil(1) > 0) return false;
    this.#tokens--;
    return true;
  }

  /** Takes `tokens` for work that is already done, into debt if need be. */
  charge(tokens: number): void {
    this.#tokens -= tokens;
  }

  /** How long until it holds `tokens`. */
  msUntil(tokens: number): number {
    const now = Date.now();
    this.#tokens = Math.min(this.#burst, this.#tokens + Math.max(0, now - this.#at) * this.#perMs);
    this.#at = now;
    return Math.max(0, Math.ceil((tokens - this.#tokens) / this.#perMs));
  }
}
