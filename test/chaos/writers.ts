// Writes to a watched table all through a run, and afterwards reads from that table what was really committed.
import * as fc from "fast-check";
import pg from "pg";
import { sleep } from "../../src/core/time.ts";
import { install } from "../../src/index.ts";
import type { Committed, Truth } from "./checker.ts";
import { draw } from "./schedule.ts";

export type Mode = Truth["mode"];

const TOPICS = ["a", "b", "c", "d"];
export const CHANNELS = TOPICS.map((topic) => `chaos.${topic}`);
const WRITERS = 4;

/**
 * A transaction takes its numbers from a lane's row, and holds that row's lock until it ends, so the numbers
 * are in commit order. NOTIFY promises one order, and gets one lane. The log gets three, and so late commits.
 */
const LANES = { notify: 1, durable: 3 };

const SCHEMA = `
  create table lanes (lane integer primary key, used integer not null default 0);
  insert into lanes (lane) values (0), (1), (2);
  create table ledger (id text primary key, topic text not null, lane integer not null, place integer not null)`;

const INSERT = `
  with taken as (update lanes set used = used + cardinality($2::text[]) where lane = $1 returning used)
  insert into ledger (id, topic, lane, place)
  select id, topic, $1, used - cardinality($2) + n
  from taken, unnest($2, $3::text[]) with ordinality as written (id, topic, n)
  order by n`;

interface Transaction {
  lane: number;
  topics: string[];
  /** How long it stays open after writing. */
  openMs: number;
  /** `hang up` sends COMMIT and closes the socket, so that the answer never comes. */
  end: "commit" | "rollback" | "hang up";
}

/** Gives `rare` about once in `odds` draws. */
const mostly = <Value>(usual: fc.Arbitrary<Value>, odds: number, rare: fc.Arbitrary<Value>) =>
  fc.oneof({ arbitrary: usual, weight: odds - 1 }, { arbitrary: rare, weight: 1 });

const topics = (minLength: number, maxLength: number) =>
  fc.array(fc.constantFrom(...TOPICS), { minLength, maxLength, size: "max" });

const transactions = (mode: Mode) =>
  fc.record({
    lane: fc.nat(LANES[mode] - 1),
    topics: mostly(topics(1, 3), 60, topics(30, 120)),
    openMs: mostly(fc.constant(0), 15, fc.integer({ min: 5, max: 80 })),
    end: mostly<Transaction["end"]>(
      fc.constant("commit"),
      10,
      fc.constantFrom("rollback", "rollback", "rollback", "hang up"),
    ),
    pauseMs: fc.nat(50),
  });

/** Runs `work` on a connection of its own. A frozen link must not hold a lane's lock for long. */
export async function withClient<Result>(
  url: string,
  work: (client: pg.Client) => Promise<Result>,
): Promise<Result> {
  const client = new pg.Client({
    connectionString: url,
    application_name: "writer",
    connectionTimeoutMillis: 5000,
    query_timeout: 20_000,
    idle_in_transaction_session_timeout: 2000,
  }).on("error", () => {});
  try {
    await client.connect();
    return await work(client);
  } finally {
    await client.end();
  }
}

export class Writers {
  readonly #url: string;
  readonly #mode: Mode;
  readonly #stopping = new AbortController();
  readonly #sentAt = new Map<string, number>();
  /** By writer, the messages whose commit it saw, in its order. */
  readonly #acknowledged = new Map<string, string[]>();
  /** The first message of each transaction whose COMMIT got no answer. */
  readonly #inDoubt: string[] = [];
  #running: Promise<unknown> | undefined;
  #written = 0;

  constructor(url: string, mode: Mode) {
    this.#url = url;
    this.#mode = mode;
  }

  async prepare(): Promise<void> {
    await install(this.#url);
    await withClient(this.#url, async (client) => {
      await client.query(SCHEMA);
      await client.query("select herald.watch('ledger', channel => 'chaos.{topic}', durable => $1)", [
        this.#mode === "durable",
      ]);
    });
  }

  start(seed: number): void {
    const { signal } = this.#stopping;
    const work = async (_: unknown, writer: number): Promise<void> => {
      const plan = await draw(transactions(this.#mode), seed * WRITERS + writer, 1000);
      let step = 0;
      while (!signal.aborted) {
        await withClient(this.#url, async (client) => {
          while (!signal.aborted) {
            const transaction = plan[step++ % plan.length] as (typeof plan)[number];
            await this.#write(client, `w${writer}`, transaction);
            await sleep(transaction.pauseMs, signal);
          }
        }).catch(() => sleep(30, signal));
      }
    };
    this.#running = Promise.all(Array.from({ length: WRITERS }, work));
  }

  async stop(): Promise<void> {
    this.#stopping.abort();
    await this.#running;
  }

  /** When the COMMIT of a message was sent. */
  sentAt(id: string): number {
    return this.#sentAt.get(id) ?? 0;
  }

  /** Commits one message on each channel, after all others, and gives their ids in the order of `CHANNELS`. */
  mark(): Promise<string[]> {
    return withClient(this.#url, async (client) => {
      // Waits out any transaction whose writer has gone.
      await client.query("update lanes set used = used");
      return this.#write(client, "marker", { lane: 0, topics: TOPICS, openMs: 0, end: "commit" });
    });
  }

  /** What the table holds. A writer that lost its connection during COMMIT does not know, but the table does. */
  async truth(): Promise<{ truth: Truth; committed: Map<string, Committed>; inDoubt: boolean[] }> {
    const { rows } = await withClient(this.#url, (client) =>
      client.query("select id, 'chaos.' || topic as channel, lane from ledger order by place"),
    );
    const committed = new Map<string, Committed>(
      rows.map(({ id, channel }) => [id, { id, channel, sentAt: this.sentAt(id) }]),
    );
    const sequence = (ids: string[]): Committed[] =>
      ids.map((id) => {
        const message = committed.get(id);
        if (!message) throw new Error(`Postgres acknowledged ${id} and then lost it.`);
        return message;
      });
    const lanes = Array.from({ length: LANES[this.#mode] }, (_, lane) =>
      rows.filter((row) => row.lane === lane).map((row) => row.id),
    );
    const orders = [...lanes, ...this.#acknowledged.values()].map(sequence);
    return {
      truth:
        this.#mode === "notify" ? { mode: "notify", order: orders[0] ?? [] } : { mode: "durable", orders },
      committed,
      inDoubt: this.#inDoubt.map((id) => committed.has(id)),
    };
  }

  async #write(
    client: pg.Client,
    writer: string,
    { lane, topics, openMs, end }: Transaction,
  ): Promise<string[]> {
    const ids = topics.map(() => `${writer}-${++this.#written}`);
    await client.query("begin");
    await client.query(INSERT, [lane, ids, topics]);
    if (openMs) await sleep(openMs);
    for (const id of ids) this.#sentAt.set(id, performance.now());
    const ending = client.query(end === "rollback" ? "rollback" : "commit");
    if (end === "hang up") client.connection.stream.destroy();
    await ending.catch((error) => {
      if (end !== "rollback") this.#inDoubt.push(ids[0] as string);
      throw error;
    });
    if (end === "commit") {
      if (!this.#acknowledged.has(writer)) this.#acknowledged.set(writer, []);
      this.#acknowledged.get(writer)?.push(...ids);
    }
    return ids;
  }
}
