// Commits messages and changes of rows, and keeps the record of them against which every reader is judged.
import type { Committed, Truth } from "../chaos/checker.ts";
import { CHANNELS } from "../chaos/writers.ts";
import type { Database, Item } from "./postgres/database.ts";
import type { Written } from "./postgres/log.ts";
import { running } from "./runtime/running.ts";

/** The channel of the watched table. */
export const ITEMS_CHANNEL = "items";
/** A private channel, on which every message is unreadable. */
export const VAULT_CHANNEL = "vault";

const ITEMS = 6;

export class Writer {
  readonly #database: Database;
  readonly #mode: Truth["mode"];
  #committed: Committed[] = [];
  readonly #rewinds: number[] = [];
  /** Each state that the watched table has been in, as JSON. A restore adds an earlier one again. */
  readonly states: string[] = ["[]"];
  #written = 0;

  constructor(database: Database, mode: Truth["mode"]) {
    this.#database = database;
    this.#mode = mode;
  }

  get truth(): Truth {
    return { mode: this.#mode, orders: [this.#committed], rewinds: this.#rewinds };
  }

  /** Commits one transaction with a message on each of `channels`, and gives their ids. */
  publish(channels: readonly string[]): string[] {
    const written = this.#messages(channels, (id) => ({ new: { id } }));
    const [sentAt, era] = [performance.now(), this.#rewinds.length];
    this.#committed.push(...written.map(({ id, channel }) => ({ id, channel, sentAt, era })));
    if (this.#mode === "durable") this.#database.commit(written);
    else for (const { channel, payload } of written) this.#database.notify(channel, payload);
    running.log(`commits ${written.map(({ id, channel }) => `${id} on ${channel}`).join(", ")}`);
    return written.map(({ id }) => id);
  }

  /** Commits one transaction of `length` messages, the first of which is on one of `channels`. */
  write(channels: readonly string[], length: number = running.scheduler.random.pick([1, 1, 1, 2, 3])): void {
    const { random } = running.scheduler;
    const first = random.pick(channels);
    if (first === ITEMS_CHANNEL) this.#changeItems(length);
    else this.publish([first, ...Array.from({ length: length - 1 }, () => random.pick(CHANNELS))]);
  }

  /** Runs what takes messages out of the log, after which a reader may rightly get a gap. */
  rewind(work: () => void): void {
    const lastEra = this.#rewinds.push(performance.now()) - 1;
    work();
    const standing = new Set(this.#database.tables.written.map(({ id }) => id));
    this.#committed = this.#committed.map((each) =>
      each.undone || standing.has(each.id) ? each : { ...each, undone: true, lastEra },
    );
    this.states.push(JSON.stringify(this.#database.tables.items));
  }

  #changeItems(count: number): void {
    const { random } = running.scheduler;
    const txid = String(this.#written + 1);
    let { items } = this.#database.tables;
    const written = this.#messages(Array(count).fill(ITEMS_CHANNEL), () => {
      const id = random.between(1, ITEMS);
      const old = items.find((item) => item.id === id) ?? null;
      const row: Item | null = old && random.chance(0.3) ? null : { id, value: this.#written };
      items = [...items.filter((item) => item !== old), ...(row ? [row] : [])].sort((a, b) => a.id - b.id);
      const op = old ? (row ? "update" : "delete") : "insert";
      return { op, schema: "public", table: "items", key: { id }, new: row, old, txid };
    });
    this.#database.commit(written, items);
    this.states.push(JSON.stringify(items));
    running.log(`commits the rows ${this.states.at(-1)}`);
  }

  #messages(channels: readonly string[], dataOf: (id: string) => object): Written[] {
    return channels.map((channel, place) => {
      const id = `m${++this.#written}`;
      const continues = channels.lastIndexOf(channel) > place;
      return {
        id,
        channel,
        payload: JSON.stringify(dataOf(id)),
        continues,
        unreadable: channel === VAULT_CHANNEL,
      };
    });
  }
}
