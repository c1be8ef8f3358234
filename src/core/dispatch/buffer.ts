// A subscription's queue of events, in which gaps take no room and neighbouring gaps become one.
import type { Gap, GapReason, HeraldEvent, Message } from "../events.ts";

export function gapOf(reason: GapReason, dropped?: number, source?: string): Gap {
  return { type: "gap", reason, ...(dropped && { dropped }), ...(source && { source }) };
}

/** A count that is not whole would mislead, so a gap of unknown size swallows a counted one. */
function merge(first: Gap, second: Gap): Gap {
  return gapOf(
    first.dropped && !second.dropped ? second.reason : first.reason,
    first.dropped && second.dropped && first.dropped + second.dropped,
    first.source === second.source ? first.source : undefined,
  );
}

export class EventBuffer {
  /** How many of the events are messages. */
  messages = 0;
  #events: (HeraldEvent | undefined)[] = [];
  #head = 0;

  get isEmpty(): boolean {
    return this.#head === this.#events.length;
  }

  pushMessage(message: Message): void {
    this.messages++;
    this.#events.push(message);
  }

  /** Takes the message only if others are waiting and there is room, when nothing else needs doing. */
  append(message: Message, size: number): boolean {
    if (this.messages === 0 || this.messages >= size) return false;
    this.pushMessage(message);
    return true;
  }

  /** Gives 1 if the gap stands alone, and 0 if it was merged into the one before it. */
  pushGap(gap: Gap): number {
    const last = this.#events.at(-1);
    const merges = last?.type === "gap";
    this.#events[this.#events.length - Number(merges)] = merges ? merge(last, gap) : gap;
    return Number(!merges);
  }

  /** The buffer must not be empty. */
  shift(): HeraldEvent {
    const event = this.#events[this.#head] as HeraldEvent;
    this.#events[this.#head++] = undefined;
    if (event.type === "message") this.messages--;
    if (this.#head >= 1024 && this.#head * 2 >= this.#events.length) {
      this.#events = this.#events.slice(this.#head);
      this.#head = 0;
    }
    return event;
  }

  drain(): HeraldEvent[] {
    const events = this.#head ? this.#events.slice(this.#head) : this.#events;
    this.#events = [];
    this.#head = this.messages = 0;
    return events as HeraldEvent[];
  }

  /** Turns the oldest message into a gap. Gives 1 if that gap stands alone, as `pushGap` does. */
  dropOldest(): number {
    const gapAtHead = (): Gap | undefined =>
      this.#events[this.#head]?.type === "gap" ? (this.shift() as Gap) : undefined;
    const before = gapAtHead();
    this.shift();
    const behind = gapAtHead();
    const gap = [before, gapOf("overflow", 1), behind].filter((each) => !!each).reduce(merge);
    if (this.#head) this.#events[--this.#head] = gap;
    else this.#events.unshift(gap);
    return Number(!before && !behind);
  }
}
