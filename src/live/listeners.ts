// The listeners of something live. One that throws or rejects is reported, and disturbs no other.
import { HeraldError } from "../core/errors.ts";
import { report } from "./invalidations.ts";

type Listener = (...values: never[]) => unknown;

export class Listeners {
  readonly #herald: object;
  readonly #sets = new Map<string, Set<Listener>>();

  constructor(herald: object, events = ["change", "status"]) {
    this.#herald = herald;
    for (const event of events) this.#sets.set(event, new Set());
  }

  readonly on = (event: string, listener: Listener): (() => void) => {
    const set = this.#sets.get(event);
    if (!set)
      throw new HeraldError("INVALID_OPTION", `The events are "${[...this.#sets.keys()].join('" and "')}".`);
    set.add(listener);
    return () => void set.delete(listener);
  };

  emit(event: string, ...values: unknown[]): void {
    for (const listener of [...(this.#sets.get(event) as Set<Listener>)]) {
      (async () => listener(...(values as never[])))().catch((error) => report(this.#herald, error));
    }
  }
}
