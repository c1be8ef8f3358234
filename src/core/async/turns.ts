// Runs asynchronous steps one at a time, in the order in which they were given.

export class Turns {
  /** Resolves when the steps that have been given so far have settled. It is unset while there are none. */
  pending: Promise<void> | undefined;

  /** Starts `step` once every earlier one has settled, and settles as it does. */
  run<Result>(step: () => Result | Promise<Result>): Promise<Result> {
    const result = Promise.resolve(this.pending).then(step);
    const end = (): void => {
      if (this.pending === mine) this.pending = undefined;
    };
    const mine = result.then(end, end);
    this.pending = mine;
    return result;
  }
}
