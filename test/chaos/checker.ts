// Compares what a listener saw with what was committed. All times are of one clock.

export interface Committed {
  readonly id: string;
  readonly channel: string;
  /** When its writer sent COMMIT. It cannot have committed any earlier. */
  readonly sentAt: number;
}

export interface SeenGap {
  readonly type: "gap";
  readonly reason: string;
  readonly dropped?: number | undefined;
  /** When the reader got it. */
  readonly at: number;
}

export type Seen = SeenGap | { readonly type: "message"; readonly id: string; readonly channel: string };

export interface History {
  readonly channels: readonly string[];
  /** When `listen` resolved. Whatever commits after that is owed. */
  readonly listeningAt: number;
  /** Whether it stopped listening before the end, and so is owed nothing after its last message. */
  readonly left: boolean;
  readonly events: readonly Seen[];
}

export interface Violation {
  /**
   * - `phantom`: a message that was never committed on a channel of this listener.
   * - `duplicate`, `disorder`: a message came twice, or after one that followed it.
   * - `loss`: messages are missing, and no gap stands at their place.
   * - `early gap`: a gap came before a message that it stands for committed, so a reload on it missed that one.
   * - `miscount`: the gaps at a place say how many are missing, and are wrong.
   * - `gap`: a gap where none is allowed.
   */
  readonly kind: "phantom" | "duplicate" | "disorder" | "loss" | "early gap" | "miscount" | "gap";
  /** The place in the listener's events. */
  readonly index: number;
  readonly detail: string;
}

/**
 * What was committed. With NOTIFY it is one sequence. The log's order is partial, so it is several sequences,
 * which may overlap: together they hold every message, and each must arrive in its own order.
 */
export type Truth =
  | { readonly mode: "notify"; readonly order: readonly Committed[] }
  | { readonly mode: "durable"; readonly orders: readonly (readonly Committed[])[] };

/** Judges one place in the stream: the messages that were skipped there, against the gaps that stand there. */
function judgePlace(
  skipped: Committed[],
  gaps: SeenGap[],
  history: History,
): Omit<Violation, "index"> | undefined {
  const owed = skipped.filter(({ sentAt }) => sentAt > history.listeningAt);
  const [first, last, lastGap] = [owed[0], owed.at(-1), gaps.at(-1)];
  const missing = `${owed.length} missing${first ? `, from ${first.id} to ${last?.id}` : ""}`;
  if (!lastGap) return first && { kind: "loss", detail: missing };
  if (last && last.sentAt > lastGap.at) {
    return { kind: "early gap", detail: `${missing}, which committed after the ${lastGap.reason} gap` };
  }
  if (gaps.some((gap) => gap.dropped === undefined)) return undefined;
  const counted = gaps.reduce((sum, gap) => sum + (gap.dropped ?? 0), 0);
  if (counted >= owed.length && counted <= skipped.length) return undefined;
  return { kind: "miscount", detail: `${missing}, but the gap says ${counted}` };
}

/** Follows one sequence through the history, passing over messages that are not in it. */
function* checkOrder(
  history: History,
  order: readonly Committed[],
  gapsCover: boolean,
): Generator<Violation> {
  const places = new Map(order.map(({ id }, place) => [id, place]));
  const arrived = new Set(history.events.flatMap((event) => (event.type === "message" ? event.id : [])));
  let next = 0;
  let gaps: SeenGap[] = [];
  const judge = (until: number, index: number): Violation[] => {
    // One that comes late is a disorder, and not a loss as well.
    const skipped = order.slice(next, until).filter(({ id }) => !arrived.has(id));
    const verdict = judgePlace(skipped, gaps, history);
    return verdict ? [{ ...verdict, index }] : [];
  };
  for (const [index, event] of history.events.entries()) {
    if (event.type === "gap") {
      if (gapsCover) gaps.push(event);
      continue;
    }
    const place = places.get(event.id);
    if (place === undefined) continue;
    places.delete(event.id);
    if (place < next) {
      yield { kind: "disorder", index, detail: `${event.id} came after ${order[next - 1]?.id}` };
      continue;
    }
    yield* judge(place, index);
    next = place + 1;
    gaps = [];
  }
  if (!history.left) yield* judge(order.length, history.events.length);
}

/** Every way in which the history breaks the promise, in the order of the stream. */
export function check(history: History, truth: Truth): Violation[] {
  const orders = (truth.mode === "notify" ? [truth.order] : truth.orders).map((order) =>
    order.filter(({ channel }) => history.channels.includes(channel)),
  );
  const channelOf = new Map(orders.flat().map(({ id, channel }) => [id, channel]));
  const violations = orders.flatMap((order) => [...checkOrder(history, order, truth.mode === "notify")]);
  const arrived = new Set<string>();
  for (const [index, event] of history.events.entries()) {
    if (event.type === "gap") {
      if (truth.mode === "durable") violations.push({ kind: "gap", index, detail: event.reason });
      continue;
    }
    if (channelOf.get(event.id) !== event.channel) {
      violations.push({ kind: "phantom", index, detail: `${event.id} on ${event.channel}` });
    }
    if (arrived.has(event.id)) violations.push({ kind: "duplicate", index, detail: event.id });
    arrived.add(event.id);
  }
  return violations.sort((a, b) => a.index - b.index);
}
