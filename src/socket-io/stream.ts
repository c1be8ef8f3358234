// Turns the events of the cluster's channel into its messages, each once and with an offset, live or in a replay.
import { messageOf } from "../core/errors.ts";
import type { HeraldEvent } from "../core/events.ts";
import { type Bundle, BundleJoiner } from "./bundles.ts";
import type { ServerMessage } from "./messages.ts";

/** A place between two messages: after a cursor, and then `skip` messages into the next bundle. */
export interface Place {
  readonly after: string;
  readonly skip: number;
}

/** What a reader knows of bundles that are in the log twice, because their sender got no answer and tried again. */
export interface Repeats {
  /** Each sender's last bundle so far. A later one with no higher number is a repeat. */
  readonly numbers: [sender: string, number: number][];
  /** The latest repeats so far, for a replay that starts before them. */
  readonly cursors: string[];
}

export interface StreamListener {
  message(message: ServerMessage, offset: string): void;
  /** Messages are missing here. */
  gap(cause: string): void;
}

const MAX_SENDERS = 500;
const MAX_REPEAT_CURSORS = 50;

/** An offset is `<cursor>~<sender>.<bundle>.<index>`. Readers differ in the cursor, and agree on the rest. */
const OFFSET = /^([!-}]{1,200})~([\w-]{1,32}\.\d{1,15}\.(\d{1,9}))$/;

/** The place after the message that has `offset`, if the text is an offset. Only the log can judge its cursor. */
export function placeAfter(offset: string): Place | undefined {
  const found = OFFSET.exec(offset);
  return found ? { after: found[1] as string, skip: Number(found[3]) + 1 } : undefined;
}

export const isSameMessage = (offset: string, other: string): boolean =>
  offset.endsWith(other.slice(other.lastIndexOf("~")));

/** Whether a reader that knows `repeats` has read the bundle of the message that has `offset`. */
export function hasRead({ numbers }: Repeats, offset: string): boolean {
  const [sender, number] = offset.slice(offset.lastIndexOf("~") + 1).split(".");
  return numbers.some(([other, last]) => other === sender && Number(number) <= last);
}

function keepNewest(numbers: Map<string, number>, sender: string, number: number): void {
  numbers.delete(sender);
  numbers.set(sender, number);
  if (numbers.size > MAX_SENDERS) numbers.delete(numbers.keys().next().value as string);
}

export class Stream {
  readonly #listener: StreamListener;
  readonly #joiner = new BundleJoiner();
  readonly #numbers: Map<string, number>;
  /** The last bundles of senders that have been silent since this reader began. */
  readonly #earlierNumbers = new Map<string, number>();
  /** The senders that have not been heard since a gap, which has already told of any bundles that they skip. */
  #excused = new Set<string>();
  #repeatCursors: string[];
  #after: string;
  #skip: number;
  #isInsideBundle = false;

  constructor(listener: StreamListener, start: Place, repeats?: Repeats) {
    this.#listener = listener;
    this.#after = start.after;
    this.#skip = start.skip;
    this.#numbers = new Map(repeats?.numbers);
    this.#repeatCursors = repeats?.cursors ?? [];
  }

  /** Where it stands. A message that is being delivered counts as passed. */
  get place(): Place {
    return { after: this.#after, skip: this.#skip };
  }

  get repeats(): Repeats {
    return { numbers: [...this.#numbers], cursors: this.#repeatCursors };
  }

  /** Takes the subscription's cursor, which moves on while the channel is quiet. */
  advance(cursor: string | undefined): void {
    if (cursor && !this.#isInsideBundle) this.#after = cursor;
  }

  /**
   * Takes what a replay has seen, so that a client who got a bundle from it does not get the repeat live.
   * This reader must have passed the replay's end, or it would take bundles that it has yet to read for repeats.
   */
  learn({ numbers }: Repeats): void {
    for (const [sender, number] of numbers)
      keepNewest(this.#earlierNumbers, sender, Math.max(number, this.#earlierNumbers.get(sender) ?? 0));
  }

  read(event: HeraldEvent): void {
    this.#isInsideBundle = true;
    if (event.type === "gap") {
      this.#excused = new Set([...this.#numbers.keys(), ...this.#earlierNumbers.keys()]);
      this.#listener.gap(`the log reported a gap (${event.reason})`);
    } else {
      const cursor = event.cursor as string;
      let bundle: Bundle | undefined;
      try {
        bundle = this.#joiner.add(event.payload);
        if (!bundle) return;
      } catch (error) {
        this.#listener.gap(`a message on its channel is not the adapter's (${messageOf(error)})`);
      }
      if (bundle) this.#deliver(bundle, cursor);
      this.#after = cursor;
    }
    this.#skip = 0;
    this.#isInsideBundle = false;
  }

  #deliver({ sender, number, messages }: Bundle, cursor: string): void {
    if (this.#repeatCursors.includes(cursor)) return;
    const last = this.#numbers.get(sender) ?? this.#earlierNumbers.get(sender) ?? number - 1;
    if (number <= last) {
      this.#repeatCursors = [...this.#repeatCursors, cursor].slice(-MAX_REPEAT_CURSORS);
      return;
    }
    if (!this.#excused.delete(sender) && number > last + 1)
      this.#listener.gap("the database lost messages that it had committed");
    const prefix = `${this.#after}~${sender}.${number}.`;
    while (this.#skip < messages.length) {
      const index = this.#skip++;
      const message = messages[index] as ServerMessage;
      if (message.type === "lost") this.#listener.gap("a server dropped messages that it could not send");
      else this.#listener.message(message, prefix + index);
    }
    // Only now, so that a replay which starts inside this bundle does not take it for a repeat.
    keepNewest(this.#numbers, sender, number);
  }
}
