// One term of a group's active member: it reads the log, retries dead letters and acknowledges, until it must stop.
import { setMaxListeners } from "node:events";
import { type Position, parseCursor } from "../core/cursor.ts";
import type { MessageEntry } from "../core/driver.ts";
import { HeraldError } from "../core/errors.ts";
import { settlesWithin, sleep } from "../core/time.ts";
import { Bell } from "./bell.ts";
import type { Plan } from "./consume-options.ts";
import { Courier, type Settle } from "./courier.ts";
import { RESIGN_MS } from "./election.ts";
import { GroupStore, type Standing } from "./group-store.ts";
import { report } from "./leadership.ts";
import { readPage, toFilter } from "./pages.ts";
import { Progress } from "./progress.ts";
import { withinAny } from "./scope.ts";
import { LOG_CHANNEL, Sequencer } from "./sequencer.ts";
import type { Session } from "./session.ts";

/** The least time between two acknowledgements, and so about how much work a crash repeats. */
const ACKNOWLEDGE_MS = 50;

/** After this many deaths in a row, a member takes its first page one message at a time, to find the cause. */
const DEATHS_BEFORE_CARE = 2;

const seqOf = (cursor: string | undefined): number => (parseCursor(cursor ?? "") as Position).seq;

/** Makes the group if it is new, at a place after all that has been committed. */
export async function joinGroup<Data>(
  plan: Plan<Data>,
  session: Session,
  active: boolean,
): Promise<GroupStore> {
  const store = new GroupStore(session.query, plan.group);
  await new Sequencer(session).flush();
  await store.join(plan.channels, plan.from === "oldest", active);
  return store;
}

/** Resolves, or rejects, only when no handler is running any more. */
export async function serveTerm<Data>(
  plan: Plan<Data>,
  signal: AbortSignal,
  session: Session,
  lost: AbortSignal,
): Promise<void> {
  const store = await joinGroup(plan, session, true);
  const standing = await store.standing();
  const failure = new AbortController();
  const fail = (error: unknown): void => failure.abort(error);
  await withinAny([signal, failure.signal], (stopping) => {
    // Each message in hand may be waiting on these.
    setMaxListeners(0, stopping, lost);
    const courier = new Courier(plan, stopping, lost, fail);
    return new Term(plan, session, store, courier, standing).run(stopping, lost, fail);
  });
  if (lost.aborted) return;
  await settlesWithin(store.forgetDeaths(false), RESIGN_MS);
  failure.signal.throwIfAborted();
}

class Term<Data> {
  readonly #plan: Plan<Data>;
  readonly #session: Session;
  readonly #store: GroupStore;
  readonly #courier: Courier<Data>;
  readonly #start: Standing;
  readonly #progress: Progress;
  readonly #grown = new Bell();
  readonly #room = new Bell();
  readonly #moved = new Bell();
  readonly #handedBack = new Bell();
  /** Whether each message is handled alone, with its attempts counted in Postgres. */
  #careful: boolean;
  /** Where the first page ends, until that is acknowledged. */
  #firstPageEnd = Infinity;

  constructor(
    plan: Plan<Data>,
    session: Session,
    store: GroupStore,
    courier: Courier<Data>,
    start: Standing,
  ) {
    this.#plan = plan;
    this.#session = session;
    this.#store = store;
    this.#courier = courier;
    this.#start = start;
    this.#progress = new Progress(start.seq);
    this.#careful = start.deaths >= DEATHS_BEFORE_CARE;
  }

  async run(stopping: AbortSignal, lost: AbortSignal, fail: (error: unknown) => void): Promise<void> {
    const hear = (payload: string): void => (payload === "retry" ? this.#handedBack : this.#grown).ring();
    await this.#session.listen(LOG_CHANNEL, hear, stopping);
    stopping.addEventListener("abort", this.#moved.ring);
    // These two go on while the last handlers finish: other readers may depend on this sequencer.
    const lasting = await withinAny([lost], async (signal) => {
      const loops = [new Sequencer(this.#session).run(signal), this.#acknowledge(stopping, signal)];
      const caught = loops.map((loop) => loop.catch(fail));
      await Promise.all([this.#read(stopping).catch(fail), this.#retryLetters(stopping).catch(fail)]);
      await this.#courier.drained();
      return caught;
    });
    await Promise.all(lasting);
  }

  async #read(stopping: AbortSignal): Promise<void> {
    const filter = toFilter(this.#plan.channels);
    const settledBefore = new Set(this.#start.ahead);
    let { cursor } = this.#start;
    let first = true;
    await this.#tellOfMissed(this.#start);
    while (!stopping.aborted) {
      if (this.#progress.full) {
        await this.#room.wait(Infinity, stopping);
        continue;
      }
      const page = await readPage(this.#session.query, filter, cursor);
      for (const entry of page.entries) {
        if (entry.type === "gap") {
          await this.#courier.drained();
          if (stopping.aborted) return;
          await this.#tellOfMissed(await this.#store.standing());
        } else if (!settledBefore.delete(seqOf(entry.cursor))) await this.#send(entry);
        if (stopping.aborted) return;
      }
      cursor = page.cursor;
      if (first) this.#firstPageEnd = seqOf(cursor);
      first = false;
      if (this.#careful) this.#handedBack.ring();
      this.#careful = false;
      this.#progress.pass(seqOf(cursor));
      this.#moved.ring();
      if (!page.more) await this.#grown.wait(Infinity, stopping);
    }
  }

  async #send(entry: MessageEntry): Promise<void> {
    const seq = seqOf(entry.cursor);
    const settled = this.#progress.open(seq, entry.payload.length);
    const settle: Settle = async (failure) => {
      if (failure) await this.#store.addLetter(entry, failure);
      settled();
      this.#moved.ring();
      this.#room.ring();
    };
    if (!this.#careful) return this.#courier.send(entry, settle);
    await this.#courier.send(entry, settle, () => this.#store.countAttempt(seq));
    await this.#courier.drained();
  }

  async #tellOfMissed({ missed, told }: Standing): Promise<void> {
    const dropped = missed - told;
    if (dropped <= 0) return;
    const { group, onGap } = this.#plan;
    if (onGap) await onGap({ type: "gap", reason: "expired", dropped });
    else {
      const what = `The group ${JSON.stringify(group)} missed ${dropped} messages, which were pruned`;
      const mend = "Rebuild its state, and raise group_retention in herald.settings.";
      report(this.#plan, new HeraldError("SLOW_READER", `${what} before it reached them. ${mend}`));
    }
    await this.#store.acknowledge(0, [], missed);
  }

  async #retryLetters(stopping: AbortSignal): Promise<void> {
    const store = this.#store;
    while (!stopping.aborted) {
      const letters = this.#careful ? [] : await store.lettersToRetry();
      for (const { id, ...letter } of letters) {
        const entry: MessageEntry = { type: "message", ...letter };
        const settle: Settle = (failure) =>
          failure ? store.addLetter(entry, failure) : store.removeLetter(id);
        await this.#courier.send(entry, settle, () => store.countLetterAttempt(id));
      }
      await (letters.length ? this.#courier.drained() : this.#handedBack.wait(Infinity, stopping));
    }
  }

  /** On the way out it also stores what was settled out of order, so that a clean shutdown repeats nothing. */
  async #acknowledge(stopping: AbortSignal, ended: AbortSignal): Promise<void> {
    let stored = `${this.#start.seq} 0`;
    for (let last = false; !last; ) {
      await this.#moved.wait(Infinity, ended);
      last = ended.aborted;
      const { through } = this.#progress;
      const ahead = stopping.aborted ? this.#progress.ahead : [];
      const moved = stored !== `${through} ${ahead.length}`;
      stored = `${through} ${ahead.length}`;
      if (moved) await this.#store.acknowledge(through, ahead);
      if (this.#start.deaths > 0 && through >= this.#firstPageEnd) {
        this.#firstPageEnd = Infinity;
        await this.#store.forgetDeaths(true);
      }
      if (moved) await sleep(ACKNOWLEDGE_MS, ended);
    }
  }
}
