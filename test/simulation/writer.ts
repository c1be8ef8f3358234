// Commits messages and changes of rows, and keeps the record of them against which every reader is judged.
import type { Committed, Truth } from "../chaos/checker.ts";
import { CHANNELS } from "../chaos/writers.ts";
import { type Data, FIRST_DATA, ITEMS_CHANNEL, type Item, VAULT_CHANNEL } from "./postgres/application.ts";
import type { Database, Sent } from "./postgres/database.ts";
import { running } from "./runtime/running.ts";

const ITEMS = 6;

const publishSql = ({ channel, payload }: Sent): string =>
  `select herald.publish('${channel}', ${channel === VAULT_CHANNEL ? "convert_from('\\xff', 'SQL_ASCII')" : `'${payload}'`})`;

export class Writer {
  readonly #database: Database;
  readonly #mode: Truth["mode"];
  #committed: Committed[] = [];
  readonly #rewinds: number[] = [];
  /** Each state that the application's tables have been in. A restore adds an earlier one again. */
  readonly states: Data[] = [FIRST_DATA];
  /** Whether a rewind has taken a change of the tables back. */
  hasLostChanges = false;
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
    const messages = channels.map((channel): Sent => {
      const id = `m${++this.#written}`;
      return { id, channel, payload: `{"new":{"id":"${id}"}}` };
    });
    const [sentAt, era] = [performance.now(), this.#rewinds.length];
    this.#committed.push(...messages.map(({ id, channel }) => ({ id, channel, sentAt, era })));
    if (this.#mode === "durable")
      this.#database.commit({ sql: messages.map(publishSql).join(";"), messages });
    else for (const { channel, payload } of messages) this.#database.notify(channel, payload);
    running.log(`commits ${messages.map(({ id, channel }) => `${id} on ${channel}`).join(", ")}`);
    return messages.map(({ id }) => id);
  }

  /** Commits one transaction of `length` messages, the first of which is on one of `channels`. */
  write(channels: readonly string[], length: number = running.scheduler.random.pick([1, 1, 1, 2, 3])): void {
    const { random } = running.scheduler;
    const first = random.pick(channels);
    if (first === ITEMS_CHANNEL) this.changeRows(length, false);
    else this.publish([first, ...Array.from({ length: length - 1 }, () => random.pick(CHANNELS))]);
  }

  /** Commits `count` changes of items, and sometimes one of a label. If `isMuted`, the items' watch sends none. */
  changeRows(count: number, isMuted: boolean): void {
    const { random } = running.scheduler;
    const txid = String(this.#written + 1);
    const statements = isMuted ? ["select herald.mute('items')"] : [];
    let { items, labels } = this.#database.tables.data;
    const messages = Array.from({ length: count }, (): Sent => {
      const [id, value] = [random.between(1, ITEMS), ++this.#written];
      const old = items.find((item) => item.id === id) ?? null;
      const row: Item | null = old && random.chance(0.3) ? null : { id, value };
      items = [...items.filter((item) => item !== old), ...(row ? [row] : [])].sort((a, b) => a.id - b.id);
      const op = old ? (row ? "update" : "delete") : "insert";
      if (old)
        statements.push(
          `${row ? `update items set value = ${value}` : "delete from items"} where id = ${id}`,
        );
      else statements.push(`insert into items values (${id}, ${value})`);
      const change = { op, schema: "public", table: "items", key: { id }, new: row, old, txid };
      return { id: `m${value}`, channel: ITEMS_CHANNEL, payload: JSON.stringify(change) };
    });
    if (random.chance(0.3)) {
      const id = random.between(0, 1);
      labels = labels.with(id, this.#written);
      statements.push(`update labels set label = ${this.#written} where id = ${id}`);
    }
    const data = { items, labels };
    const sent = isMuted ? { messages: [], muted: ITEMS_CHANNEL } : { messages };
    this.#database.commit({ sql: statements.join(";"), data, ...sent });
    this.states.push(data);
    running.log(`commits the rows ${JSON.stringify(data)}`);
  }

  /** Runs what takes messages out of the log, after which a reader may rightly get a gap. */
  rewind(work: () => void): void {
    const lastEra = this.#rewinds.push(performance.now()) - 1;
    work();
    const { written, data } = this.#database.tables;
    this.hasLostChanges ||= data !== this.states.at(-1);
    const standing = new Set(written.map(({ id }) => id));
    this.#committed = this.#committed.map((each) =>
      each.undone || standing.has(each.id) ? each : { ...each, undone: true, lastEra },
    );
    this.states.push(data);
  }
}
