// Asks Postgres' rules about subscriptions, in batches, and withholds a session's frames while its rights are in doubt.
//
// What makes it safe is the order of events. A message is committed before the gateway gets it, so a rule that is asked
// after that sees every recheck that came before the message. A frame is therefore sent only if no recheck for its
// session has passed since the last yes, or if a yes was asked for after the frame was made.
import { after, backoffMs, type Timer } from "../../core/async/time.ts";
import { type Topic, topicKey } from "../../core/topics.ts";
import type { AccessCheck, Answer } from "../../protocol/bridge-frames.ts";
import { distinct } from "../../protocol/topic-list.ts";
import type { Upstream } from "../host.ts";
import type { Session } from "../sessions/session.ts";
import type { SessionTable } from "../sessions/session-table.ts";
import type { Subscriptions } from "../sessions/subscriptions.ts";
import type { RecheckStream } from "./recheck-stream.ts";

interface RuleChecksContext {
  readonly sessions: SessionTable;
  readonly subscriptions: Subscriptions;
  readonly rechecks: RecheckStream;
  readonly upstream: Upstream;
  /** There may be topics for the upstream to follow. */
  changed(): void;
}

/** One pass over a session's topics. It takes several batches if Postgres answers only some of them in time. */
interface Round {
  unanswered: Topic[];
  /** How many of the withheld frames were made before it began. */
  readonly covers: number;
  /** Whether rechecks were being followed when it began. If not, its yes may be out of date already. */
  readonly watched: boolean;
  readonly waiters: (() => void)[];
}

/** What is still to be done for one session. */
interface Check {
  readonly session: Session;
  /** Whether the next round must ask again about the topics that the session already holds. */
  again: boolean;
  round: Round | undefined;
  /** Those who wait for the end of a round that has yet to begin. */
  waiters: (() => void)[];
  readonly cancel: () => void;
}

const MAX_OUTSTANDING_BATCHES = 2;
/** A batch ends with the session that takes it past either of these. */
const BATCH_TOPICS = 500;
const BATCH_CHARS = 256 * 1024;
const MIN_RETRY_MS = 100;
const MAX_RETRY_MS = 5_000;
const MAX_STALL_MS = 1_000;

export class RuleChecks {
  readonly #context: RuleChecksContext;
  readonly #checks = new Map<Session, Check>();
  /** The checks that wait for a batch. Those that a batch left unanswered go last, so a slow rule holds up no other. */
  readonly #fresh = new Set<Check>();
  readonly #leftOver = new Set<Check>();
  /** The checks that a locked or slow rule left unanswered. That is no refusal, so they are asked again after a pause. */
  readonly #stalled = new Set<Check>();
  #stalls = 0;
  #stallPause: Timer | undefined;
  readonly #outstanding = new Set<AbortController>();
  #failures = 0;
  #pause: Timer | undefined;
  #due = false;

  constructor(context: RuleChecksContext) {
    this.#context = context;
  }

  /** Asks about the topics that `session` has requested and that only a rule can allow. */
  ask(session: Session): void {
    if (session.undecided.length) this.#checkOf(session);
  }

  /** Withholds the session's frames until the rules have been asked again, if it relies on any. */
  recheck(session: Session): void {
    if (!this.#checks.has(session) && !this.#context.subscriptions.ruledTopics(session).length) return;
    session.withhold();
    this.#checkOf(session).again = true;
  }

  /** The session has other claims, so an answer that is on its way does not count. */
  claimsChanged(session: Session): void {
    const check = this.#checks.get(session);
    if (check?.round) {
      check.waiters.push(...check.round.waiters);
      check.round = undefined;
      this.#leftOver.delete(check);
      this.#enqueue(check);
    }
    this.recheck(session);
  }

  /** Resolves once the rules have been asked, after this call, about every topic that the session needs them for. */
  verify(session: Session): Promise<void> {
    if (session.closed) return Promise.resolve();
    const check = this.#checkOf(session);
    check.again = true;
    return new Promise((resolve) => check.waiters.push(resolve));
  }

  /** Sends the batches that are due, once the present event has been handled. */
  sendSoon(): void {
    if (this.#due) return;
    this.#due = true;
    queueMicrotask(() => {
      this.#due = false;
      // Until rechecks are followed, every yes would have to be asked for again.
      while (!this.#pause && !this.#context.rechecks.isAwaited) {
        const batch = this.#outstanding.size < MAX_OUTSTANDING_BATCHES ? this.#takeBatch() : [];
        if (!batch.length) return;
        void this.#send(batch);
      }
    });
  }

  #checkOf(session: Session): Check {
    const known = this.#checks.get(session);
    if (known) return known;
    const check: Check = {
      session,
      again: false,
      round: undefined,
      waiters: [],
      cancel: () => this.#end(check),
    };
    session.leaving ??= new AbortController();
    session.leaving.signal.addEventListener("abort", check.cancel);
    this.#checks.set(session, check);
    this.#enqueue(check);
    return check;
  }

  #enqueue(check: Check): void {
    this.#stalled.delete(check);
    this.#fresh.add(check);
    this.sendSoon();
  }

  #end(check: Check): void {
    check.session.leaving?.signal.removeEventListener("abort", check.cancel);
    this.#checks.delete(check.session);
    this.#fresh.delete(check);
    this.#leftOver.delete(check);
    this.#stalled.delete(check);
    for (const resolve of [...(check.round?.waiters ?? []), ...check.waiters]) resolve();
    check.round = undefined;
    // A question that nobody waits for would keep a Durable Object awake for as long as Postgres is away.
    if (this.#checks.size) return;
    for (const asking of this.#outstanding) asking.abort();
    this.#stalls = 0;
  }

  #takeBatch(): [Check, Round][] {
    const batch: [Check, Round][] = [];
    let topics = 0;
    let chars = 0;
    for (const queue of [this.#fresh, this.#leftOver]) {
      for (const check of queue) {
        if (topics >= BATCH_TOPICS || chars >= BATCH_CHARS) return batch;
        queue.delete(check);
        const round = check.round ?? this.#beginRound(check);
        if (round.unanswered.length) {
          batch.push([check, round]);
          topics += round.unanswered.length;
          chars += JSON.stringify([check.session.state.identity, round.unanswered]).length;
        } else this.#endRound(check, round);
      }
    }
    return batch;
  }

  #beginRound(check: Check): Round {
    const { subscriptions, rechecks } = this.#context;
    const { session, again, waiters } = check;
    check.again = false;
    check.waiters = [];
    check.round = {
      unanswered: distinct([...session.undecided, ...(again ? subscriptions.ruledTopics(session) : [])]),
      covers: session.withheld?.count ?? 0,
      watched: rechecks.phase === "on",
      waiters,
    };
    return check.round;
  }

  async #send(batch: readonly [Check, Round][]): Promise<void> {
    const checks = batch.map(
      ([{ session }, round]): AccessCheck => ({
        claims: session.state.identity?.claims ?? {},
        topics: round.unanswered,
      }),
    );
    const asking = new AbortController();
    this.#outstanding.add(asking);
    const answer = await this.#context.upstream.ask({ type: "allowed", checks }, asking.signal);
    this.#outstanding.delete(asking);
    if (answer.allowed || answer.refused) this.#failures = 0;
    else if (!asking.signal.aborted) {
      this.#pause ??= after(backoffMs(++this.#failures, MIN_RETRY_MS, MAX_RETRY_MS), () => {
        this.#pause = undefined;
        this.sendSoon();
      });
    }
    const last: Check[] = [];
    const isStalled = !!answer.stalled?.length;
    const putBack = (check: Check): void => (isStalled ? this.#stall(check) : void this.#leftOver.add(check));
    for (const [index, [check, round]] of batch.entries()) {
      if (check.round !== round) continue;
      const before = round.unanswered.length;
      this.#apply(check, round, answer, index);
      if (!round.unanswered.length) this.#endRound(check, round);
      else if (round.unanswered.length < before || answer.stalled?.includes(index)) last.push(check);
      else putBack(check);
    }
    // A session that has used up a batch's time waits behind those that got none of it.
    for (const check of last) putBack(check);
    this.#context.changed();
    this.sendSoon();
  }

  /** A round ends if it lacks only topics that the session does not hold yet, so that they do not hold up its others. */
  #stall(check: Check): void {
    const { round, session } = check;
    if (!round) return;
    const held = new Set(session.held.map(topicKey));
    if (round.unanswered.some((topic) => held.has(topicKey(topic))))
      round.unanswered.push(round.unanswered.shift() as Topic);
    else this.#endRound(check, round);
    if (!this.#checks.has(session)) return;
    this.#fresh.delete(check);
    this.#stalled.add(check);
    this.#stallPause ??= after(backoffMs(++this.#stalls, MIN_RETRY_MS, MAX_STALL_MS), () => {
      this.#stallPause = undefined;
      for (const stalled of this.#stalled) this.#leftOver.add(stalled);
      this.#stalled.clear();
      this.sendSoon();
    });
  }

  #apply(check: Check, round: Round, answer: Answer, index: number): void {
    const { subscriptions, rechecks } = this.#context;
    // A source that is too old to know rules has none.
    const verdicts = round.unanswered.map((_, at) =>
      answer.refused ? false : answer.allowed?.[index]?.[at],
    );
    const allowed = round.unanswered.filter((_, at) => verdicts[at] === true);
    const refused = round.unanswered.filter((_, at) => verdicts[at] === false);
    round.unanswered = round.unanswered.filter((_, at) => typeof verdicts[at] !== "boolean");
    if (allowed.length && !(round.watched && rechecks.phase === "on")) {
      if (rechecks.phase === "off") rechecks.phase = "wanted";
      this.recheck(check.session);
      check.waiters.push(...round.waiters.splice(0));
    }
    if (allowed.length || refused.length) subscriptions.decide(check.session, allowed, refused);
  }

  #endRound(check: Check, round: Round): void {
    const { session } = check;
    check.round = undefined;
    if (session.deadline <= Date.now()) this.#context.sessions.expire(session);
    else if (!check.again) session.release();
    else if (round.watched) session.release(round.covers);
    this.#context.sessions.measure(session);
    for (const resolve of round.waiters) resolve();
    if (session.closed) return;
    if (check.again || session.undecided.length) this.#enqueue(check);
    else this.#end(check);
  }
}
