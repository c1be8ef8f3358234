// Shares a few slots between tables, and within a table between askers, by the time that their work takes.

/** Who wants a slot, and for what. */
export interface Turn {
  /** What the work reads: the template of a watch or a query, the log, or the rules. */
  readonly table: string;
  readonly asker?: string | undefined;
  /** Work whose length is `unknown` is told whether it may run long. Default: it is short by its nature. */
  readonly length?: "unknown" | "long" | undefined;
  /** Takes it out of the queue. Work that has begun keeps its slot until it settles. */
  readonly signal?: AbortSignal | undefined;
}

interface Job {
  readonly turn: Turn;
  /** How much time its asker had used when it came, on its table's clock. The lowest goes first. */
  readonly usedMs: number;
  start(mayRunLong: boolean): void;
}

interface Table {
  readonly name: string;
  /** In the order of `usedMs`, and then of arrival. */
  readonly waiting: Job[];
  running: number;
  runningLong: number;
  /** How much time it has used, on the queue's clock. */
  usedMs: number;
  /** How much time an asker would have had by now, with an equal share. A newcomer begins here. */
  clockMs: number;
  /** The askers who may have used more than `clockMs`. */
  readonly debts: Map<string | undefined, number>;
}

/** Work that waited out an outage has not used the time, and must not put its table last for as long again. */
const MAX_CHARGE_MS = 10_000;
/** Paid debts are forgotten once there are this many more than there are jobs. */
const SPARE_DEBTS = 1_000;

/**
 * Whoever has used the least time goes next. That alone would still let a crowd take every slot while nobody else wants
 * one, and keep them. So one table gets half of the slots at most, and long work gets half of each of those limits.
 */
export class FairQueue {
  readonly #slots: number;
  readonly #tables = new Map<string, Table>();
  #running = 0;
  #runningLong = 0;
  /** How much time a table would have had by now, with an equal share. */
  #clockMs = 0;

  /** `slots` is a multiple of 4. */
  constructor(slots: number) {
    this.#slots = slots;
  }

  /** Settles as `work` does, or rejects with the reason of the turn's signal if that aborts before it has begun. */
  run<Result>(turn: Turn, work: (mayRunLong: boolean) => Promise<Result>): Promise<Result> {
    return new Promise((resolve, reject) => {
      const { signal } = turn;
      if (signal?.aborted) return reject(signal.reason);
      const table = this.#tableNamed(turn.table);
      const withdraw = (): void => {
        table.waiting.splice(table.waiting.indexOf(job), 1);
        this.#forgetIfIdle(table);
        reject(signal?.reason);
      };
      const job: Job = {
        turn,
        usedMs: Math.max(table.clockMs, table.debts.get(turn.asker) ?? 0),
        start: async (mayRunLong) => {
          signal?.removeEventListener("abort", withdraw);
          const startMs = performance.now();
          this.#count(table, mayRunLong, 1);
          try {
            resolve(await work(mayRunLong));
          } catch (error) {
            reject(error);
          }
          this.#charge(table, job, Math.min(performance.now() - startMs, MAX_CHARGE_MS));
          this.#count(table, mayRunLong, -1);
          this.#forgetIfIdle(table);
          this.#startJobs();
        },
      };
      signal?.addEventListener("abort", withdraw);
      table.waiting.splice(table.waiting.findLastIndex(({ usedMs }) => usedMs <= job.usedMs) + 1, 0, job);
      this.#startJobs();
    });
  }

  #tableNamed(name: string): Table {
    const table = this.#tables.get(name) ?? {
      name,
      waiting: [],
      running: 0,
      runningLong: 0,
      usedMs: 0,
      clockMs: 0,
      debts: new Map(),
    };
    // A table saves up no time while it has nothing waiting.
    if (!table.waiting.length) table.usedMs = Math.max(table.usedMs, this.#clockMs);
    this.#tables.set(name, table);
    return table;
  }

  #forgetIfIdle(table: Table): void {
    if (!table.running && !table.waiting.length) this.#tables.delete(table.name);
  }

  #count(table: Table, isLong: boolean, change: number): void {
    this.#running += change;
    table.running += change;
    if (!isLong) return;
    this.#runningLong += change;
    table.runningLong += change;
  }

  #charge(table: Table, { turn: { asker }, usedMs }: Job, ms: number): void {
    const { debts, waiting } = table;
    table.usedMs += ms;
    this.#clockMs += ms / this.#tables.size;
    debts.set(asker, Math.max(usedMs, debts.get(asker) ?? 0) + ms);
    table.clockMs += ms / (table.running + waiting.length);
    if (debts.size < 2 * waiting.length + SPARE_DEBTS) return;
    // The oldest go too if that is not enough, so that a stream of newcomers cannot make this grow for ever.
    for (const [debtor, debtMs] of debts)
      if (debtMs <= table.clockMs || debts.size > waiting.length + SPARE_DEBTS / 2) debts.delete(debtor);
  }

  #startJobs(): void {
    const slots = this.#slots;
    while (this.#running < slots) {
      let next: { table: Table; index: number; hasLongSlot: boolean } | undefined;
      for (const table of this.#tables.values()) {
        if (table.running >= slots / 2 || (next && next.table.usedMs <= table.usedMs)) continue;
        const hasLongSlot = this.#runningLong < slots / 2 && table.runningLong < slots / 4;
        const index = table.waiting.findIndex(({ turn }) => hasLongSlot || turn.length !== "long");
        if (index >= 0) next = { table, index, hasLongSlot };
      }
      if (!next) return;
      const [job] = next.table.waiting.splice(next.index, 1) as [Job];
      job.start(next.hasLongSlot && !!job.turn.length);
    }
  }
}
