// The query worker's second lane: slow or locked queries, and compiling, so that they hold up no quick query.
import { sleep } from "../core/async/time.ts";
import type { Query } from "../drivers/sql-driver.ts";

/** The longest that one query's turn may hold up the others. One that is stopped at this limit moves here. */
export const TURN_MS = 250;

/** A locked query has waited a moment already. This pause leaves the server alone between its tries. */
const LOCKED_PAUSE_MS = 50;

/** The pool's sessions have the user's settings. The timeout leaves a run all of its own limit, late as it may start. */
const PREAMBLE = `set transaction isolation level read committed, read write;
  select set_config('statement_timeout', (2 * ${TURN_MS} + 1000 * extract(epoch from query_timeout))::int::text, true)
  from herald.settings;`;

export class SlowQueries {
  readonly #query: Query;
  readonly #done: () => void;
  readonly #fail: (error: unknown) => void;
  readonly #signal: AbortSignal;
  readonly #ids = new Set<number>();
  /** In the order of their arrival: a state's id for a turn, or a query's name for compiling it. */
  readonly #jobs = new Set<number | string>();

  /** `done` is called after each job, since it may have left work for either lane. */
  constructor(query: Query, done: () => void, fail: (error: unknown) => void, signal: AbortSignal) {
    this.#query = query;
    this.#done = done;
    this.#fail = fail;
    this.#signal = signal;
  }

  /** The queries that the quick lane must leave alone. */
  get ids(): number[] {
    return [...this.#ids];
  }

  /** Gives each of these queries a turn, and keeps it here until one is quick. */
  run(ids: readonly number[]): void {
    for (const id of ids) this.#ids.add(id);
    this.#add(ids);
  }

  refresh(names: readonly string[]): void {
    this.#add(names.filter((name) => /^\w+$/.test(name)));
  }

  #add(jobs: readonly (number | string)[]): void {
    const wasIdle = !this.#jobs.size;
    for (const job of jobs) this.#jobs.add(job);
    if (wasIdle && jobs.length) this.#drain().catch(this.#fail);
  }

  async #drain(): Promise<void> {
    for (const job of this.#jobs) {
      if (this.#signal.aborted) return;
      if (typeof job === "number") await this.#turn(job);
      else await this.#query(`${PREAMBLE} select herald.refresh_query('${job}')`);
      this.#jobs.delete(job);
      this.#done();
    }
  }

  async #turn(id: number): Promise<void> {
    const startedAt = performance.now();
    const [turn] = await this.#query<{ outcome: string }>(
      `${PREAMBLE} select herald.run_turn(${id}) as outcome`,
    );
    if (turn?.outcome === "locked") await sleep(LOCKED_PAUSE_MS, this.#signal);
    else if (performance.now() - startedAt < TURN_MS) this.#ids.delete(id);
  }
}
