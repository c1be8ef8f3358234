// Compares what a listener saw with what was committed. All times are of one clock.

export interface Committed {
  readonly id: string;
  readonly channel: string;
  /** When its writer sent COMMIT. It cannot have committed any earlier. */
  readonly sentAt: number;
  /** How many rewinds came before it. Default: 0. */
  readonly era?: number;
  /** Whether a rewind took it back. A listener may have seen it, and none is owed it. */
  readonly undone?: boolean;
  /** If it is undone: the last era in which it stood. Default: its own. */
  readonly lastEra?: number | undefined;
}

export interface SeenGap {
  readonly type: "gap";
  readonly reason: string;
  readonly dropped?: number | undefined;
  /** When the reader got it. */
  readonly at: number;
}

export interface SeenMessage {
  readonly type: "message";
  readonly id: string;
  readonly channel: string;
  readonly at: number;
  /** What the manual offers for spotting a repeat. */
  readonly key?: string | undefined;
}

export type Seen = SeenGap | SeenMessage;

/** A time without the right to some channels: what commits after `from` may not arrive before `until`. */
export interface Denial {
  readonly channels: readonly string[];
  readonly from: number;
  until: number;
}

export interface History {
  readonly channels: readonly string[];
  /** When `listen` resolved. Whatever commits after that is owed. */
  readonly listeningAt: number;
  /** Whether it stopped listening before the end, and so is owed nothing after its last message. */
  readonly left: boolean;
  readonly events: readonly Seen[];
  /** Whether it is a consumer group. That may repeat messages, and its place goes back with the database. */
  readonly isGroup?: boolean;
  readonly denials?: readonly Denial[];
}

export interface Violation {
  /**
   * - `phantom`: a message that was never committed on a channel of this listener.
   * - `duplicate`, `disorder`: a message came twice, or after one that followed it.
   * - `loss`: messages are missing, and no gap stands at their place.
   * - `early gap`: a gap came before a message that it stands for committed, so a reload on it missed that one.
   * - `miscount`: the gaps at a place say how many are missing, and are wrong.
   * - `gap`: a gap where none is allowed.
   * - `hidden rewind`: it saw a message that a rewind took back, and went on with no gap.
   * - `wrong key`: one message came under two keys, or two messages under one.
   * - `no right`: a message came during a denial.
   */
  readonly kind:
    | "phantom"
    | "duplicate"
    | "disorder"
    | "loss"
    | "early gap"
    | "miscount"
    | "gap"
    | "hidden rewind"
    | "wrong key"
    | "no right";
  /** The place in the listener's events. */
  readonly index: number;
  readonly detail: string;
}

export interface Truth {
  readonly mode: "notify" | "durable";
  /**
   * What was committed. With NOTIFY it is one sequence. The log's order is partial, so it is several sequences,
   * which may overlap: together they hold every message, and each must arrive in its own order.
   */
  readonly orders: readonly (readonly Committed[])[];
  /** When each rewind began: a restore, a failover that lost commits, or the emptying of the log. */
  readonly rewinds?: readonly number[];
}

/**
 * The gaps that stand for missing messages, each with the era from which it lets nothing be repeated. A rewind can put
 * the messages of earlier eras into the log a second time.
 */
type FairGaps = Map<SeenGap, number>;

/** With NOTIFY any gap is fair. The log may give one only to a reader that has seen nothing since a rewind. */
function fairGaps(history: History, truth: Truth, committed: Map<string, Committed>): FairGaps {
  const fair: FairGaps = new Map();
  let seenEra = 0;
  for (const event of history.events) {
    if (event.type === "message") {
      if (!history.isGroup) seenEra = Math.max(seenEra, committed.get(event.id)?.era ?? 0);
    } else if (truth.mode === "notify") fair.set(event, 0);
    else {
      const era = truth.rewinds?.filter((at) => at < event.at).length ?? 0;
      if (era > seenEra) fair.set(event, era);
    }
  }
  return fair;
}

/** Judges one place in the stream: the messages that were skipped there, against the gaps that stand there. */
function judgePlace(
  skipped: Committed[],
  gaps: SeenGap[],
  history: History,
  isWholeStream: boolean,
): Omit<Violation, "index"> | undefined {
  const owed = skipped.filter(({ sentAt, undone }) => sentAt > history.listeningAt && !undone);
  const [first, last, lastGap] = [owed[0], owed.at(-1), gaps.at(-1)];
  const missing = `${owed.length} missing${first ? `, from ${first.id} to ${last?.id}` : ""}`;
  if (!lastGap) return first && { kind: "loss", detail: missing };
  if (last && last.sentAt > lastGap.at) {
    return { kind: "early gap", detail: `${missing}, which committed after the ${lastGap.reason} gap` };
  }
  if (!isWholeStream || gaps.some((gap) => gap.dropped === undefined)) return undefined;
  const counted = gaps.reduce((sum, gap) => sum + (gap.dropped ?? 0), 0);
  if (counted >= owed.length && counted <= skipped.length) return undefined;
  return { kind: "miscount", detail: `${missing}, but the gap says ${counted}` };
}

/** Follows one sequence through the history, passing over repeats and messages that are not in it. */
function* checkOrder(
  history: History,
  order: readonly Committed[],
  fair: FairGaps,
  isWholeStream: boolean,
): Generator<Violation> {
  const places = new Map(order.map(({ id }, place) => [id, place]));
  const arrived = new Set(history.events.flatMap((event) => (event.type === "message" ? event.id : [])));
  let next = 0;
  let gaps: SeenGap[] = [];
  let firmEra = 0;
  const judge = (until: number, index: number): Violation[] => {
    // One that comes late is a disorder, and not a loss as well.
    const skipped = order.slice(next, until).filter(({ id }) => !arrived.has(id));
    const verdict = judgePlace(skipped, gaps, history, isWholeStream);
    return verdict ? [{ ...verdict, index }] : [];
  };
  for (const [index, event] of history.events.entries()) {
    if (event.type === "gap") {
      if (fair.has(event)) gaps.push(event);
      firmEra = fair.get(event) ?? firmEra;
      continue;
    }
    const place = places.get(event.id);
    if (place === undefined) continue;
    places.delete(event.id);
    if (place >= next) {
      yield* judge(place, index);
      next = place + 1;
      gaps = [];
    } else if ((order[place]?.era ?? 0) >= firmEra) {
      yield { kind: "disorder", index, detail: `${event.id} came after ${order[next - 1]?.id}` };
    }
  }
  if (!history.left) yield* judge(order.length, history.events.length);
}

/**
 * A reader that is catching up may hear of one rewind twice: from its own page, and then from the live stream. That
 * second gap is let pass for this long, but it excuses no loss.
 */
const ECHO_MS = 2000;

/** Judges each event by what came before it, whatever the order should be. */
function* checkEvents(
  history: History,
  committed: Map<string, Committed>,
  fair: FairGaps,
  firstRewind = Infinity,
): Generator<Violation> {
  const arrived = new Set<string>();
  let lastUndone: Committed | undefined;
  let era = { number: 0, since: -Infinity };
  for (const [index, event] of history.events.entries()) {
    if (event.type === "gap") {
      const firmEra = fair.get(event);
      // A restore in place makes the watched tables again, so they are reloaded once when that is noticed and once when
      // their watches are compiled. Such a gap excuses nothing.
      if (firmEra === undefined && event.reason === "unreported" && event.at > firstRewind) continue;
      const isEcho = event.at < era.since + ECHO_MS;
      if (firmEra === undefined && !isEcho) yield { kind: "gap", index, detail: event.reason };
      if (firmEra) arrived.clear();
      lastUndone = undefined;
      continue;
    }
    const { id, channel, at } = event;
    const message = committed.get(id);
    if (message?.channel !== channel) {
      yield { kind: "phantom", index, detail: `${id} on ${channel}` };
      continue;
    }
    const denies = (denial: Denial): boolean =>
      denial.channels.includes(channel) && message.sentAt > denial.from && at < denial.until;
    if (history.denials?.some(denies)) yield { kind: "no right", index, detail: `${id} on ${channel}` };
    if (history.isGroup) continue;
    if (arrived.has(id)) yield { kind: "duplicate", index, detail: id };
    arrived.add(id);
    if ((message.era ?? 0) > era.number) era = { number: message.era ?? 0, since: at };
    if (lastUndone && (message.era ?? 0) > (lastUndone.lastEra ?? lastUndone.era ?? 0)) {
      yield {
        kind: "hidden rewind",
        index,
        detail: `${id} came after ${lastUndone.id}, which was taken back`,
      };
      lastUndone = undefined;
    }
    if (message.undone) lastUndone = message;
  }
}

/** A handler that skips the keys it knows must skip every repeat, and nothing else. */
function* checkKeys({ events }: History): Generator<Violation> {
  const keys = new Map<string, string>();
  const ids = new Map<string, string>();
  for (const [index, event] of events.entries()) {
    if (event.type === "gap" || event.key === undefined) continue;
    const { id, key } = event;
    const [formerKey, formerId] = [keys.get(id) ?? key, ids.get(key) ?? id];
    if (formerKey !== key)
      yield { kind: "wrong key", index, detail: `${id} came as ${formerKey} and as ${key}` };
    if (formerId !== id)
      yield { kind: "wrong key", index, detail: `${key} stood for ${formerId} and for ${id}` };
    keys.set(id, key);
    ids.set(key, id);
  }
}

/** Every way in which the history breaks the promise, in the order of the stream. */
export function check(history: History, truth: Truth): Violation[] {
  const orders = truth.orders.map((order) =>
    order.filter(({ channel }) => history.channels.includes(channel)),
  );
  const committed = new Map(orders.flat().map((message) => [message.id, message]));
  const fair = fairGaps(history, truth, committed);
  // A member that has not yet noticed a rewind may handle what was taken back while its successor is at work.
  const binding = history.isGroup ? orders.map((order) => order.filter(({ undone }) => !undone)) : orders;
  return [
    ...binding.flatMap((order) => [...checkOrder(history, order, fair, truth.mode === "notify")]),
    ...checkEvents(history, committed, fair, truth.rewinds?.[0]),
    ...checkKeys(history),
  ].sort((a, b) => a.index - b.index);
}
