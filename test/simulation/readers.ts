// The readers that only the simulation has: a copy of a channel's rows, and a consumer group.
import { sleep } from "../../src/core/async/time.ts";
import { messageOf } from "../../src/core/errors.ts";
import { consume, type LiveRows, liveRows, preloadRows } from "../../src/index.ts";
import type { Journal } from "../chaos/journal.ts";
import { type Listenable, Recorder } from "../chaos/listeners.ts";
import { CHANNELS } from "../chaos/writers.ts";
import type { Closable } from "./hosts.ts";
import type { Plan } from "./plan.ts";
import { type Data, ITEMS_CHANNEL, ROWS_OF, type RowsChannel } from "./postgres/application.ts";
import { postgresDriver } from "./postgres/server.ts";
import { running } from "./runtime/running.ts";
import type { Writer } from "./writer.ts";

/** Each state that it shows must be right for one that the tables have been in, and no earlier than the one before. */
export class Viewer {
  readonly name: string;
  readonly #herald: Listenable;
  readonly #channel: RowsChannel;
  readonly #writer: Writer;
  readonly #journal: Journal;
  #leaving = new AbortController();
  #copy: LiveRows<object> | undefined;
  /** Set from a wrong state until the copy is stale. Only between a restore and the gap that tells of it is that allowed. */
  #awaitsGap = false;

  constructor(name: string, herald: Listenable, channel: RowsChannel, writer: Writer, journal: Journal) {
    this.name = name;
    this.#herald = herald;
    this.#channel = channel;
    this.#writer = writer;
    this.#journal = journal;
  }

  get isExact(): boolean {
    return (
      !this.#awaitsGap &&
      this.#copy?.status === "live" &&
      JSON.stringify(this.#copy.rows) === this.#rowsAt(this.#writer.states.length - 1)
    );
  }

  get shown(): string {
    return this.#copy ? `${this.#copy.status}, with ${JSON.stringify(this.#copy.rows)}` : "loading";
  }

  async open(): Promise<void> {
    this.#leaving = new AbortController();
    const { signal } = this.#leaving;
    const fail = (error: unknown): void =>
      void (signal.aborted || this.#journal.fail(this.name, messageOf(error)));
    // The result that is kept for a query may be behind the tables.
    let place = this.#channel === ITEMS_CHANNEL ? this.#writer.states.length - 1 : 0;
    const copy = await this.#load(signal).catch(fail);
    if (!copy) return;
    this.#copy = copy;
    const look = (): void => {
      this.#journal.note(this.name, this.shown);
      if (copy.error) fail(copy.error);
      const rows = JSON.stringify(copy.rows);
      const found = this.#writer.states.findIndex((_, each) => each >= place && this.#rowsAt(each) === rows);
      place = Math.max(place, found);
      this.#awaitsGap = copy.status === "live" && (this.#awaitsGap || found < 0);
      if (found < 0 && !this.#writer.hasLostChanges)
        fail(`wrong rows: it is ${this.shown}, which was never right or is older than its last`);
    };
    look();
    copy.on("change", look);
    copy.on("status", look);
  }

  #rowsAt(place: number): string {
    return JSON.stringify(ROWS_OF[this.#channel](this.#writer.states[place] as Data).map(([, row]) => row));
  }

  /** Some copies start from rows that were loaded a while before, as a page that a server has rendered does. */
  async #load(signal: AbortSignal): Promise<LiveRows<object>> {
    const { random } = running.scheduler;
    const initial = random.chance(0.3)
      ? await preloadRows(this.#herald, this.#channel, { signal, timeoutMs: Infinity })
      : undefined;
    if (initial) await sleep(random.duration(1, 1000), signal);
    return liveRows<object>(this.#herald, this.#channel, { signal, initial });
  }

  close(): void {
    this.#leaving.abort();
    this.#copy = undefined;
    this.#awaitsGap = false;
  }
}

/** One history for all the members of a group, each of which runs in a process of its own. */
export class ConsumerGroup extends Recorder {
  /** A handler that begins before then ends only then. */
  busyUntil = 0;
  #started = 0;

  constructor(journal: Journal) {
    super("group", CHANNELS, journal, { isGroup: true });
  }

  async startMember({ timing }: Plan): Promise<Closable> {
    const isFirst = this.#started++ === 0;
    const member = await consume(postgresDriver(), {
      ...timing,
      group: "simulation",
      channels: { pattern: "chaos.*" },
      concurrency: running.scheduler.random.pick([1, 1, 3]),
      // The first member makes the group, and must say when it has.
      lazy: !isFirst,
      closeTimeoutMs: 500,
      // A lost connection counts as an attempt, and no message here deserves to be a dead letter.
      maxAttempts: Infinity,
      handler: async (message) => {
        this.record(message);
        await sleep(Math.max(this.busyUntil - performance.now(), running.scheduler.random.duration(1, 30)));
      },
      onGap: (gap) => this.record(gap),
      onState: running.log,
      onError: running.log,
    });
    if (isFirst) this.beginRecording();
    return member;
  }
}
