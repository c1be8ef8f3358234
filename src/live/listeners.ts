// The listeners of something live. One that throws or rejects is reported, and disturbs no other.
import { HeraldError } from "../core/errors.ts";
import { report } from "./invalidations.ts";

type LiveEvent = "change" | "status";
type Listener = (...values: never[]) => unknown;

export class Listeners {
  readonly #herald: object;
  readonly #sets = new Map<LiveEvent, Set<Listener>>([
    ["change", new Set()],
    ["status", new Set()],
  ]);

  constructor(herald: object) {
    this.#herald = herald;
  }

  readonly on = (event: LiveEvent, listener: Listener): (() => void) => {
    const set = this.#sets.get(event);
    if (!set) throw new HeraldError("INVALID_OPTION", 'The events are "change" and "status".');
    set.add(listener);
    return () => void set.delete(listener);
  };

  emit(event: LiveEvent, ...values: unknown[]): void {
    for (const listener of [...(this.#sets.get(event) as Set<Listener>)]) {
      (async () => listener(...(values as never[])))().catch((error) => report(this.#herald, error));
    }
  }
}
