// What a guest does for the log. A guest is a reader that only looks, such as the inspector.
//
// It never stands for election as the sequencer, so it does not hide that nobody reads the log, and a laptop does not end
// up working for a production system. While there is no sequencer it does what keeps its own view right, and prunes nothing.
import { sleep } from "../core/async/time.ts";
import type { SharedConnection } from "../drivers/shared-connection.ts";
import { DEFAULT_POLL_MS, resign } from "../leader/election.ts";
import { checkWatches } from "./check-watches.ts";
import type { QueryWorker } from "./query-worker.ts";
import { Sequencer } from "./sequencer.ts";

/** How often a guest numbers the messages while nobody else does. */
const STAND_IN_MS = 250;

export class StandIn {
  readonly #session: SharedConnection;
  readonly #worker: QueryWorker;
  readonly #fail: (error: unknown) => void;
  /** Present while it stands in. */
  #duties: { readonly ended: AbortController; readonly done: Promise<unknown> } | undefined;

  constructor(session: SharedConnection, worker: QueryWorker, fail: (error: unknown) => void) {
    this.#session = session;
    this.#worker = worker;
    this.#fail = fail;
  }

  /** Resolves once it stands in, if that is needed, and goes on until `signal` aborts. */
  async start(signal: AbortSignal): Promise<void> {
    signal.addEventListener("abort", () => this.#duties?.ended.abort(), { once: true });
    await this.#step(signal);
    this.#run(signal).catch(this.#fail);
  }

  async #run(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      await sleep(this.#duties ? STAND_IN_MS : DEFAULT_POLL_MS, signal);
      if (!signal.aborted) await this.#step(signal);
    }
  }

  async #step(signal: AbortSignal): Promise<void> {
    const [log] = await this.#session.query<{ vacant: boolean }>(
      "select herald.leader_pid('sequencer') is null as vacant",
    );
    if (signal.aborted) return;
    if (!log?.vacant) return this.#stepBack();
    if (!this.#duties) await this.#stepIn(signal);
    // A new one has no bookmark, and so also finds the rows that a restore has copied in.
    await new Sequencer(this.#session).flush();
  }

  async #stepIn(outer: AbortSignal): Promise<void> {
    const ended = new AbortController();
    const { signal } = ended;
    await this.#worker.offer(signal);
    if (outer.aborted) return;
    const duties = [this.#worker.run(signal), checkWatches(this.#session.query, signal)];
    this.#duties = { ended, done: Promise.all(duties).catch(this.#fail) };
  }

  async #stepBack(): Promise<void> {
    if (!this.#duties) return;
    this.#duties.ended.abort();
    await this.#duties.done;
    this.#duties = undefined;
    await resign(this.#session);
  }
}
