// Carries the signals of rooms between the processes on one database, by NOTIFY and never through the log.
import { settlesWithin, sleep } from "../core/async/time.ts";
import type { Driver } from "../core/driver.ts";
import { MAX_NOTIFY_PAYLOAD_BYTES } from "../drivers/notify-limits.ts";
import type { SharedConnection } from "../drivers/shared-connection.ts";
import type { Query } from "../drivers/sql-driver.ts";
import { SignalQueue } from "../gateway/rooms/signal-queue.ts";
import { isSignalList } from "../protocol/parse.ts";
import type { Signal } from "../protocol/rooms.ts";
import { asciiJson } from "../questions/rule-answers.ts";

export type HearSignals = (signals: readonly Signal[]) => void;

/**
 * Transactions that notify commit one at a time. This pause after each statement bounds how often signals stand in that
 * line, and since they write nothing, they never wait in it for a disk.
 */
const PAUSE_MS = 25;
/** A statement that hangs holds up later signals for no longer than this. */
const SEND_MS = 5_000;
const ASK_AGAIN_MS = 5_000;
/** The rest of a payload is for its head. */
const MAX_LIST_BYTES = MAX_NOTIFY_PAYLOAD_BYTES - 40;

const NOTIFY = `select count(pg_catalog.pg_notify($1::text, payload))::int
  from pg_catalog.unnest(pg_catalog.string_to_array($2::text, E'\\n')) as payload`;

/** The bus of a driver in durable mode. */
export const signalBusOf = (driver: Driver): SignalBus | undefined =>
  (driver as { signals?: SignalBus }).signals;

export class SignalBus {
  /** The gateway, or the relay of each cell. A process that has none never listens for signals. */
  readonly hearers = new Set<HearSignals>();
  readonly #query: Query;
  readonly #queue = new SignalQueue((signals) => this.#notify(signals));
  /** Begins each of this process's payloads, which come back to it. */
  #origin: string | undefined;
  #payloads = 0;
  #awaitingOn: SharedConnection | undefined;
  #listening: { readonly session: SharedConnection; readonly channel: string } | undefined;

  /** `query` runs on a free session, so that the stream never waits for a signal's commit. */
  constructor(query: Query) {
    this.#query = query;
  }

  /** Makes sure that `session` hears signals. A role that may not is told so when it writes a member. */
  async listenOn(session: SharedConnection, ended: AbortSignal): Promise<void> {
    if (!this.hearers.size) return;
    const [right] = await session.query<{ has: boolean }>("select herald.has_right('rooms') as has");
    if (!right?.has) return this.#awaitRight(session, ended);
    const [row] = await session.query<{ channel: string }>("select herald.signal_channel() as channel");
    const { channel } = row as { channel: string };
    if (this.#listening?.session === session && this.#listening.channel === channel) return;
    this.#origin ??= crypto.randomUUID().slice(-12);
    await session.listen(channel, this.#hear, ended);
    this.#listening = { session, channel };
  }

  /** The right may be granted while the rooms' channels are still held, and then no new `listen` comes. */
  #awaitRight(session: SharedConnection, ended: AbortSignal): void {
    if (this.#awaitingOn === session) return;
    this.#awaitingOn = session;
    void sleep(ASK_AGAIN_MS, ended).then(() => {
      if (this.#awaitingOn === session) this.#awaitingOn = undefined;
      // A failure ends the connection, whose successor listens again.
      if (!ended.aborted) this.listenOn(session, ended).catch(() => {});
    });
  }

  /** Sends signals to every hearer but `sender`, here and in other processes. */
  send(signals: readonly Signal[], sender: HearSignals): void {
    for (const hear of this.hearers) if (hear !== sender) hear(signals);
    this.#queue.push(signals);
  }

  /** A payload is `<origin> <number> <JSON>`. The number keeps Postgres from taking two for one. */
  async #notify(signals: readonly Signal[]): Promise<number> {
    const lists: string[] = [];
    for (const text of signals.map(asciiJson)) {
      const longer = `${lists.at(-1)},${text}`;
      if (lists.length && longer.length <= MAX_LIST_BYTES) lists[lists.length - 1] = longer;
      else lists.push(text);
    }
    const payloads = lists.map((list) => `${this.#origin} ${++this.#payloads} [${list}]`);
    // A failure drops these signals. The reader's own connection reports what is wrong with the database.
    if (this.#listening)
      await settlesWithin(this.#query(NOTIFY, [this.#listening.channel, payloads.join("\n")]), SEND_MS);
    return PAUSE_MS;
  }

  readonly #hear = (payload: string): void => {
    if (payload.startsWith(`${this.#origin} `)) return;
    let signals: unknown;
    try {
      signals = JSON.parse(payload.slice(payload.indexOf("[")));
    } catch {}
    if (isSignalList(signals)) for (const hear of this.hearers) hear(signals);
  };
}
