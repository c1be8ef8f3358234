// What happened in one run and when, for finding the cause of a failure.
export class Journal {
  readonly #startedAt = performance.now();
  readonly lines: string[] = [];
  /** Each is enough to fail the run. */
  readonly failures: string[] = [];

  /** A time of `performance.now()` as the journal writes it. */
  stamp(at: number): string {
    return `${((at - this.#startedAt) / 1000).toFixed(3)}s`;
  }

  note(who: string, what: string): void {
    this.lines.push(`${this.stamp(performance.now())} ${who}: ${what}`);
  }

  fail(who: string, what: string): void {
    this.note(who, `FAILED: ${what}`);
    this.failures.push(`${who}: ${what}`);
  }
}
