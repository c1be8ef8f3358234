// The room of a chaos run: its guests come and go, update and signal through the faults, and must agree at the end.
import { sleep } from "../../src/core/async/time.ts";
import type { Database } from "./database.ts";
import { deafGuests, Guest, wrongViews } from "./guests.ts";
import type { Journal } from "./journal.ts";
import type { Listenable } from "./listeners.ts";

export { ROOM } from "./guests.ts";

const BUSY_PAUSE_MS = 150;
const VISIT_MS = 2_000;
const LOOK_MS = 200;

/** Ends every grace, and each lease under which no guest is, so that the run need not wait minutes for them. */
const SKIP_AHEAD = `
  with graces as (update herald.room_members set leaves_at = now() where leaves_at is not null)
  update herald.room_leases set expires_at = now()
  where name not in (select lease from herald.room_members where id = any ($1))`;

export class Party {
  readonly guests: Guest[] = [];
  readonly #ending = new AbortController();
  #running: Promise<unknown> | undefined;

  invite(name: string, client: Listenable, journal: Journal): void {
    this.guests.push(new Guest(name, client, journal));
  }

  start(): void {
    const { signal } = this.#ending;
    const busy = this.guests.map((guest) => guest.keepBusy(() => BUSY_PAUSE_MS, signal));
    this.#running = Promise.all([...busy, this.#comeAndGo(signal)]);
  }

  async stop(): Promise<void> {
    this.#ending.abort();
    await this.#running;
  }

  async awaitAgreement(database: Database, patienceMs: number, journal: Journal): Promise<void> {
    const { guests } = this;
    const isDone = (): boolean => !wrongViews(guests).length && !deafGuests(guests).length;
    for (const guest of guests) guest.heardFrom.clear();
    for (const deadline = performance.now() + patienceMs; !isDone() && performance.now() < deadline; ) {
      const ids = guests.map(({ expected }) => expected?.split(" ")[0]);
      if (ids.every(Boolean)) await database.query(SKIP_AHEAD, [ids]);
      for (const guest of guests) guest.send();
      await sleep(LOOK_MS);
    }
    for (const [name, what] of wrongViews(guests)) journal.fail(name, what);
    for (const { name } of deafGuests(guests)) journal.fail(name, "the signals of some guest never came");
  }

  async #comeAndGo(signal: AbortSignal): Promise<void> {
    for (let turn = 0; ; turn++) {
      await sleep(VISIT_MS, signal);
      if (signal.aborted) return;
      const guest = this.guests[turn % this.guests.length];
      guest?.close();
      void guest?.open();
    }
  }
}
