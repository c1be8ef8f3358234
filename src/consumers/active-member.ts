// One term of a group's active member: it reads the log, retries dead letters and acknowledges, until it must stop.
import { setMaxListeners } from "node:events";
import { withinAny } from "../core/async/abort-scope.ts";
import { settlesWithin, sleep } from "../core/async/time.ts";
import { Wakeup } from "../core/async/wakeup.ts";
import { isAtOrBefore } from "../core/cursor.ts";
import type { MessageEntry } from "../core/driver.ts";
import { HeraldError } from "../core/errors.ts";
import type { Gap } from "../core/events.ts";
import type { SharedConnection } from "../drivers/shared-connection.ts";
import { RESIGN_MS } from "../leader/election.ts";
import { report } from "../leader/leadership.ts";
import { toFilter } from "../log/filter.ts";
import { readPage } from "../log/pages.ts";
import { LOG_CHANNEL, Sequencer } from "../log/sequencer.ts";
import { concernedBy } from "../protocol/gaps.ts";
import { type GroupPosition, GroupStore, type Membership } from "./group-store.ts";
import { HandlerRunner, type Settle } from "./handler-runner.ts";
import type { ConsumerConfig } from "./options.ts";
import { Progress } from "./progress.ts";

/** The least time between two acknowledgements, and so about how much work a crash repeats. */
const ACKNOWLEDGE_MS = 50;

/** After this many deaths in a row, a member takes its first page one message at a time, to find the cause. */
const DEATHS_BEFORE_ONE_AT_A_TIME = 2;

const UNREADABLE =
  "The message has bytes that are not valid in the database's encoding. Its dead letter has them as octal escapes.";

/** Makes the group if it is new, at a place after all that has been committed. */
export async function joinGroup<Data>(
  config: ConsumerConfig<Data>,
  membership: Membership,
  session: SharedConnection,
  active: boolean,
): Promise<GroupStore> {
  const store = new GroupStore(session.query, config.group, membership);
  await new Sequencer(session).flush();
  await store.join(config.channels, config.from === "oldest", active);
  return store;
}

/** Resolves, or rejects, only when no handler is running any more. */
export async function runActiveMember<Data>(
  config: ConsumerConfig<Data>,
  membership: Membership,
  signal: AbortSignal,
  session: SharedConnection,
  lost: AbortSignal,
): Promise<void> {
  const store = await joinGroup(config, membership, session, true);
  const position = await store.position();
  const failure = new AbortController();
  const fail = (error: unknown): void => failure.abort(error);
  const resigned = new AbortController();
  await withinAny([signal, failure.signal, resigned.signal], (stopping) => {
    // Each message in hand may be waiting on these.
    setMaxListeners(0, stopping, lost);
    const runner = new HandlerRunner(config, stopping, lost, fail);
    const member = new ActiveMember(config, session, store, runner, position);
    return member.run(stopping, lost, fail, () => resigned.abort());
  });
  if (lost.aborted) return;
  await settlesWithin(store.forgetDeaths(false), RESIGN_MS);
  failure.signal.throwIfAborted();
}

class ActiveMember<Data> {
  readonly #config: ConsumerConfig<Data>;
  readonly #session: SharedConnection;
  readonly #store: GroupStore;
  readonly #runner: HandlerRunner<Data>;
  readonly #start: GroupPosition;
  readonly #progress: Progress;
  readonly #grown = new Wakeup();
  readonly #room = new Wakeup();
  readonly #moved = new Wakeup();
  readonly #handedBack = new Wakeup();
  /** Whether each message is handled alone, with its attempts counted in Postgres. */
  #oneAtATime: boolean;
  /** Where the first page ends, until that is acknowledged. */
  #firstPageEnd: string | undefined;

  constructor(
    config: ConsumerConfig<Data>,
    session: SharedConnection,
    store: GroupStore,
    runner: HandlerRunner<Data>,
    start: GroupPosition,
  ) {
    this.#config = config;
    this.#session = session;
    this.#store = store;
    this.#runner = runner;
    this.#start = start;
    this.#progress = new Progress(start.cursor);
    this.#oneAtATime = start.deaths >= DEATHS_BEFORE_ONE_AT_A_TIME;
  }

  async run(
    stopping: AbortSignal,
    lost: AbortSignal,
    fail: (error: unknown) => void,
    resign: () => void,
  ): Promise<void> {
    const hear = (payload: string): void => (payload === "retry" ? this.#handedBack : this.#grown).wake();
    await this.#session.listen(LOG_CHANNEL, hear, stopping);
    stopping.addEventListener("abort", this.#moved.wake);
    // These two go on while the last handlers finish: other readers may depend on this sequencer.
    const lasting = await withinAny([lost], async (signal) => {
      const loops = [new Sequencer(this.#session).run(signal), this.#acknowledge(stopping, signal)];
      const caught = loops.map((loop) => loop.catch(fail));
      await Promise.all([
        this.#read(stopping).then(resign, fail),
        this.#retryDeadLetters(stopping).catch(fail),
      ]);
      await this.#runner.drained();
      return caught;
    });
    await Promise.all(lasting);
  }

  /** Returns early if its cursor expires. The next term then finds the group's place, and reports what it missed. */
  async #read(stopping: AbortSignal): Promise<void> {
    const filter = toFilter(this.#config.channels);
    const settledBefore = new Set(this.#start.ahead);
    let { cursor } = this.#start;
    let first = true;
    await this.#reportMissed(this.#start);
    while (!stopping.aborted) {
      if (this.#progress.full) {
        await this.#room.wait(Infinity, stopping);
        continue;
      }
      const page = await readPage(this.#session.query, filter, cursor);
      for (const entry of page.entries) {
        const message = entry.type === "gap" ? entry.unreadable : entry;
        if (entry.type === "gap" && entry.template) await this.#reportReload(entry.template, stopping);
        else if (!message) return this.#runner.drained();
        else if (!settledBefore.delete(entry.cursor as string)) await this.#send(message, message === entry);
        if (stopping.aborted) return;
      }
      cursor = page.cursor;
      if (first) this.#firstPageEnd = cursor;
      first = false;
      if (this.#oneAtATime) this.#handedBack.wake();
      this.#oneAtATime = false;
      this.#progress.pass(cursor);
      this.#moved.wake();
      if (!page.more) await this.#grown.wait(Infinity, stopping);
    }
  }

  async #send(entry: MessageEntry, readable: boolean): Promise<void> {
    const cursor = entry.cursor as string;
    const settled = this.#progress.open(cursor, entry.payload.length);
    const settle: Settle = async (failure) => {
      if (failure) await this.#store.addDeadLetter(entry, failure);
      settled();
      this.#moved.wake();
      this.#room.wake();
    };
    if (!readable) {
      const error = new HeraldError("INVALID_PAYLOAD", UNREADABLE);
      report(this.#config, error);
      return settle({ attempts: 0, error });
    }
    if (!this.#oneAtATime) return this.#runner.send(entry, settle);
    await this.#runner.send(entry, settle, () => this.#store.countAttempt(cursor));
    await this.#runner.drained();
  }

  /** The gap stands in its place: after every message before it has settled, and before any later one begins. */
  async #reportReload(template: string, stopping: AbortSignal): Promise<void> {
    if (!this.#config.channels.some(concernedBy(template))) return;
    await this.#runner.drained();
    if (stopping.aborted) return;
    await this.#reportGap(
      { type: "gap", reason: "unreported" },
      `may have missed changes on ${JSON.stringify(template)}, because their table was altered or muted. Rebuild its state.`,
    );
  }

  async #reportMissed({ cursor, missed, told, lostPlace }: GroupPosition): Promise<void> {
    const dropped = missed - told;
    if (lostPlace) {
      await this.#reportGap(
        { type: "gap", reason: "expired" },
        "may have missed messages, because the log was emptied or replaced, or the group was removed, as by a restore. Rebuild its state.",
      );
      await this.#store.acknowledgeLostPlace(cursor);
    }
    if (dropped <= 0) return;
    await this.#reportGap(
      { type: "gap", reason: "expired", dropped },
      `missed ${dropped} messages, which were pruned before it reached them. Rebuild its state, and raise group_retention in herald.settings.`,
    );
    await this.#store.acknowledge(cursor, [], missed);
  }

  async #reportGap(gap: Gap, what: string): Promise<void> {
    const { group, onGap } = this.#config;
    if (onGap) await onGap(gap);
    else report(this.#config, new HeraldError("SLOW_READER", `The group ${JSON.stringify(group)} ${what}`));
  }

  async #retryDeadLetters(stopping: AbortSignal): Promise<void> {
    const store = this.#store;
    while (!stopping.aborted) {
      const letters = this.#oneAtATime ? [] : await store.deadLettersToRetry();
      for (const { letterId, ...letter } of letters) {
        const entry: MessageEntry = { type: "message", ...letter };
        const settle: Settle = (failure) =>
          failure ? store.addDeadLetter(entry, failure) : store.removeDeadLetter(letterId);
        await this.#runner.send(entry, settle, () => store.countLetterAttempt(letterId));
      }
      await (letters.length ? this.#runner.drained() : this.#handedBack.wait(Infinity, stopping));
    }
  }

  /** On the way out it also stores what was settled out of order, so that a clean shutdown repeats nothing. */
  async #acknowledge(stopping: AbortSignal, ended: AbortSignal): Promise<void> {
    let stored = `${this.#start.cursor} 0`;
    for (let last = false; !last; ) {
      await this.#moved.wait(Infinity, ended);
      last = ended.aborted;
      const { through } = this.#progress;
      const ahead = stopping.aborted ? this.#progress.ahead : [];
      const moved = stored !== `${through} ${ahead.length}`;
      stored = `${through} ${ahead.length}`;
      if (moved) await this.#store.acknowledge(through, ahead);
      if (this.#start.deaths > 0 && isAtOrBefore(this.#firstPageEnd, through)) {
        this.#firstPageEnd = undefined;
        await this.#store.forgetDeaths(true);
      }
      if (moved) await sleep(ACKNOWLEDGE_MS, ended);
    }
  }
}
