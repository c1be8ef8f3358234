// The soak's load: a writer at a fixed rate, and clients that each stay a while under a name that is never used again.
import WebSocket from "ws";
import { connect, liveRows } from "../../src/client.ts";
import { sleep } from "../../src/core/async/time.ts";
import { messageOf } from "../../src/core/errors.ts";
import { type Database, withClient } from "./database.ts";
import type { Journal } from "./journal.ts";
import { laggards } from "./listeners.ts";
import { signToken } from "./tokens.ts";

const TICK_MS = 50;
const LONGEST_STAY_MS = 20_000;
/** A visitor leaves only after one more message, and is stuck if that takes this long. */
const SILENCE_MS = 45_000;

const SCHEMA = `
  create table scores (id integer primary key, points integer not null default 0);
  insert into scores select generate_series(0, 49);
  select herald.watch('scores', rows => true);
  create function owns_inbox(owner text, claims jsonb) returns boolean language sql stable return owner = claims ->> 'sub';
  select herald.allow('inbox.{owner}', 'owns_inbox')`;

/** Each tick is one numbered message for everyone, one for each of some visitors, and a change of one row. */
const TICK = `
  with changed as (update scores set points = points + 1 where id = $1::integer % 50)
  select herald.publish('news', $1::text), count(herald.publish('inbox.' || name, repeat('x', 200)))
  from unnest($2::text[]) name`;

export class SteadyLoad {
  visits = 0;
  deliveries = 0;
  readonly #database: Database;
  readonly #journal: Journal;
  readonly #stopping = new AbortController();
  readonly #running: Promise<void>[] = [];
  /** The name of the visitor in each seat. */
  readonly #seats: string[] = [];

  constructor(database: Database, journal: Journal) {
    this.#database = database;
    this.#journal = journal;
  }

  async start(gateways: string[], clients: number, messagesPerSecond: number): Promise<void> {
    await this.#database.query(SCHEMA);
    for (let seat = 0; seat < clients; seat++) {
      this.#repeat(`seat ${seat}`, () => this.#visit(seat, gateways[seat % gateways.length] as string));
    }
    this.#repeat("writer", () => this.#write(Math.round((messagesPerSecond * TICK_MS) / 1000)));
  }

  async stop(): Promise<void> {
    this.#stopping.abort();
    await Promise.all(this.#running);
  }

  #repeat(name: string, work: () => Promise<void>): void {
    const { signal } = this.#stopping;
    const run = async (): Promise<void> => {
      while (!signal.aborted) await work();
    };
    this.#running.push(
      run().catch((error) => void (signal.aborted || this.#journal.fail(name, messageOf(error)))),
    );
  }

  #write(messagesPerTick: number): Promise<void> {
    return withClient(this.#database.cluster.url, async (client) => {
      const startedAt = performance.now();
      for (let tick = 1; !this.#stopping.signal.aborted; tick++) {
        const nameAt = (_: unknown, step: number) =>
          this.#seats[(tick * messagesPerTick + step) % this.#seats.length];
        await client.query(TICK, [tick, Array.from({ length: Math.max(0, messagesPerTick - 2) }, nameAt)]);
        await sleep(Math.max(0, startedAt + tick * TICK_MS - performance.now()));
      }
    });
  }

  /** Half of the visitors have their inbox by their token and half by the rule. Some hold live rows, and some reconnect. */
  async #visit(seat: number, url: string): Promise<void> {
    const visit = ++this.visits;
    const name = `visitor-${visit}`;
    this.#seats[seat] = name;
    const token = await signToken({
      sub: name,
      channels: ["scores", ...(visit % 2 ? [`inbox.${name}`] : [])],
    });
    let socket: WebSocket | undefined;
    class NotedSocket extends WebSocket {
      constructor(address: string) {
        super(address);
        socket = this;
      }
    }
    const signal = AbortSignal.any([this.#stopping.signal]);
    const timing = { minBackoffMs: 100, maxBackoffMs: 1000 };
    await using client = await connect(url, {
      ...timing,
      token,
      WebSocket: NotedSocket,
      lazy: true,
      onError() {},
    });
    let lastTick: number | undefined;
    const subscription = await client.listen(
      ["news", `inbox.${name}`],
      (event) => {
        if (event.type === "gap") return this.#journal.fail(name, `got the gap ${event.reason}`);
        this.deliveries++;
        if (event.channel !== "news") return;
        if (lastTick && event.data !== lastTick + 1)
          this.#journal.fail(name, `got ${event.data} after ${lastTick}`);
        lastTick = event.data as number;
      },
      { signal },
    );
    if (visit % 5 === 0) await liveRows(client, "scores", { signal });
    // A multiple of a large prime spreads the stays evenly, and the same way in every run.
    const stayMs = (visit * 7919) % LONGEST_STAY_MS;
    await sleep(stayMs / 2, signal);
    if (visit % 3 === 0) socket?.terminate();
    await Promise.race([sleep(stayMs / 2, signal), subscription.closed]);
    const leavingAt = lastTick;
    const stuck = await laggards([name], () => lastTick !== leavingAt || signal.aborted, SILENCE_MS);
    if (stuck.length) throw new Error(`${name} heard nothing for ${SILENCE_MS} ms`);
  }
}
