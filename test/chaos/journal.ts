// What happened in one run and when, for finding the cause of a failure.
export class Journal {
  readonly #startedAt = performance.now();
  readonly lines: string[] = [];
  /** Each is enough to fail the run. */
  readonly failures: string[] = [];

  readonly #decimals: number;

  /** Times are written in seconds, with this many decimals. */
  constructor(decimals = 3) {
    this.#decimals = decimals;
  }

  /** A time of `performance.now()` as the journal writes it. */
  stamp(at: number): string {
    return `${((at - this.#startedAt) / 1000).toFixed(this.#decimals)}s`;
  }

  note(who: string, what: string, at: number = performance.now()): void {
    this.lines.push(`${this.stamp(at)} ${who}: ${what}`);
  }

  fail(who: string, what: string, at?: number): void {
    this.note(who, `FAILED: ${what}`, at);
    this.failures.push(`${who}: ${what}`);
  }
}
