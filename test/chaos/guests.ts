// The members of one room, in chaos and in the simulation. At rest, each must see exactly those who are in it.
import { sleep } from "../../src/core/async/time.ts";
import { messageOf } from "../../src/core/errors.ts";
import { joinRoom, type Room } from "../../src/room.ts";
import type { Journal } from "./journal.ts";
import type { Listenable } from "./listeners.ts";

export const ROOM = "chaos.room";

interface State {
  readonly name: string;
  readonly count: number;
}

export class Guest {
  readonly name: string;
  /** The names of those whose signals it has heard since this was last cleared. */
  readonly heardFrom = new Set<string>();
  readonly #client: Listenable;
  readonly #journal: Journal;
  readonly #signals = new Set<string>();
  #leaving = new AbortController();
  #room: Room<State, State> | undefined;
  #count = 0;
  #sent = 0;

  constructor(name: string, client: Listenable, journal: Journal) {
    this.name = name;
    this.#client = client;
    this.#journal = journal;
  }

  /** Its member as every other should see it, once it has joined. */
  get expected(): string | undefined {
    return this.#room && `${this.#room.id} ${this.name} ${this.#count}`;
  }

  get shown(): string {
    const members = this.#room?.members.map(({ id, state }) => `${id} ${state.name} ${state.count}`);
    return `${this.#room?.status ?? "joining"}: ${members?.sort().join(", ")}`;
  }

  async open(): Promise<void> {
    this.#leaving = new AbortController();
    const { signal } = this.#leaving;
    const state = { name: this.name, count: this.#count };
    const room = await joinRoom<State, State>(this.#client, ROOM, { state, signal }).catch((error) => {
      if (!signal.aborted) this.#fail(error);
    });
    if (!room || signal.aborted) return;
    this.#room = room;
    room.on("status", () => room.error && this.#fail(room.error));
    room.on("change", () => this.#journal.note(this.name, this.shown));
    room.on("signal", ({ from, data }) => {
      const text = JSON.stringify(data);
      if (this.#signals.has(text)) this.#fail(`replayed signal: ${text} came twice`);
      if (from.state.name !== data.name) this.#fail(`wrong sender: ${text} came from ${from.state.name}`);
      this.#signals.add(text);
      this.heardFrom.add(data.name);
    });
  }

  close(): void {
    this.#leaving.abort();
    this.#room = undefined;
  }

  /** Resolves once the room shows the change. */
  async update(): Promise<void> {
    await this.#room?.update({ count: ++this.#count }).catch((error) => this.#fail(error));
  }

  send(): void {
    if (this.#room?.status !== "closed") this.#room?.send({ name: this.name, count: ++this.#sent });
  }

  /** Updates and sends until `signal` aborts. */
  async keepBusy(pauseMs: () => number, signal: AbortSignal): Promise<void> {
    for (let step = 0; !signal.aborted; step++) {
      if (step % 3) this.send();
      else void this.update();
      await sleep(pauseMs(), signal);
    }
  }

  #fail(error: unknown): void {
    this.#journal.fail(this.name, messageOf(error));
  }
}

/** What is wrong with the room as its guests see it, for each who sees it wrong. */
export function wrongViews(guests: readonly Guest[]): [name: string, what: string][] {
  const expected = `live: ${guests
    .map((guest) => guest.expected ?? guest.name)
    .sort()
    .join(", ")}`;
  return guests.flatMap(({ name, shown }): [string, string][] =>
    shown === expected ? [] : [[name, `wrong members: it stays ${shown}, and not ${expected}`]],
  );
}

/** Those who have not heard a signal from every other guest. */
export const deafGuests = (guests: readonly Guest[]): Guest[] =>
  guests.filter(({ name, heardFrom }) =>
    guests.some((other) => other.name !== name && !heardFrom.has(other.name)),
  );
