// Runs jobs oldest first: a bounded number at once, and one at a time for each key.

interface Job {
  readonly key: unknown;
  start(): void;
}

export class KeyedQueue {
  readonly #waiting: Job[] = [];
  readonly #busyKeys = new Set<unknown>();
  #free: number;

  constructor(concurrency: number) {
    this.#free = concurrency;
  }

  /** Settles as `work` does, once it has had its turn. A job whose key is `undefined` waits for no other. */
  async run<Result>(key: unknown, work: () => Promise<Result>): Promise<Result> {
    await new Promise<void>((start) => {
      const job = { key, start };
      // Whatever is waiting already waits for its key, or else the limit on running jobs is reached.
      if (this.#free && !this.#busyKeys.has(key)) this.#start(job);
      else this.#waiting.push(job);
    });
    try {
      return await work();
    } finally {
      this.#free++;
      this.#busyKeys.delete(key);
      const next = this.#waiting.findIndex((job) => !this.#busyKeys.has(job.key));
      if (next >= 0) this.#start(this.#waiting.splice(next, 1)[0] as Job);
    }
  }

  #start(job: Job): void {
    this.#free--;
    if (job.key !== undefined) this.#busyKeys.add(job.key);
    job.start();
  }
}
