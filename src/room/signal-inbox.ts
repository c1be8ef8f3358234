// Gives each signal its sender. A signal takes a shorter way than the rows, so it can come before its member has.
import type { Member } from "./members.ts";

/** How long, and how many, signals wait for their members. */
const MAX_WAIT_MS = 1_000;
const MAX_WAITING = 200;

export class SignalInbox {
  readonly #find: (id: string) => Member | undefined;
  readonly #deliver: (signal: { from: Member; data: unknown }) => void;
  #waiting: (readonly [id: string, data: unknown, at: number])[] = [];

  constructor(
    find: (id: string) => Member | undefined,
    deliver: (signal: { from: Member; data: unknown }) => void,
  ) {
    this.#find = find;
    this.#deliver = deliver;
  }

  take(id: string, data: unknown, at?: number): void {
    const from = this.#find(id);
    if (from) this.#deliver({ from, data });
    else if (this.#waiting.push([id, data, at ?? Date.now()]) > MAX_WAITING) this.#waiting.shift();
  }

  /** Call it when the members have changed. */
  release(): void {
    for (const [id, data, at] of this.#waiting.splice(0))
      if (Date.now() - at <= MAX_WAIT_MS) this.take(id, data, at);
  }
}
