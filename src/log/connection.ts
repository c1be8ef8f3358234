// One reader of the log: a session that follows its head, serves replays, and stands for election as the sequencer.
import { isAtOrBefore } from "../core/cursor.ts";
import type { ConnectContext, Connection, Page, Sink } from "../core/driver.ts";
import { abortable, settlesWithin } from "../core/time.ts";
import { type Topic, TopicMap } from "../core/topics.ts";
import { Wakeup } from "../core/wakeup.ts";
import { openSharedConnection, type SharedConnection } from "../drivers/shared-connection.ts";
import type { SqlDriver } from "../drivers/sql-driver.ts";
import { RESIGN_MS, resign, takeLease } from "../leader/election.ts";
import { cursorBeforeLast, EVERY_CHANNEL, type Filter, headCursor, readPage, toFilter } from "./pages.ts";
import { forbidden, rightsOf } from "./rights.ts";
import { LOG_CHANNEL, Sequencer } from "./sequencer.ts";

/** Three times the longest that a reader goes without a query, whatever its heartbeat is. */
const LEASE_MS = 15_000;

/** Past this, sending the topics with each live read costs more than matching all messages here. */
const MAX_FILTERED_TOPICS = 256;

/** A role that may only publish gets a connection too, on which every listen is refused. */
export async function openLogConnection(
  sql: SqlDriver,
  sink: Sink,
  context: ConnectContext,
): Promise<Connection> {
  const session = await openSharedConnection(sql, context, (error) => sink.lost(error));
  const connection = new LogConnection(session, sink);
  try {
    await abortable(connection.start(), context.signal);
    return connection;
  } catch (error) {
    await connection.close();
    throw error;
  }
}

class LogConnection implements Connection {
  readonly #session: SharedConnection;
  readonly #sink: Sink;
  readonly #sequencer: Sequencer;
  readonly #ended = new AbortController();
  readonly #topics = new TopicMap<Topic>();
  #filter: Filter = EVERY_CHANNEL;
  /** How far the live stream has been delivered. Empty until the first listen. */
  #cursor = "";
  #reading = false;
  /** Live reads and changes of topics take turns, so each change has one place in the stream. */
  #turns: Promise<unknown> = Promise.resolve();

  constructor(session: SharedConnection, sink: Sink) {
    this.#session = session;
    this.#sink = sink;
    this.#sequencer = new Sequencer(session);
  }

  async start(): Promise<void> {
    const rights = await rightsOf(this.#session.query);
    if (rights.read) await this.#startReading();
    else if (!rights.publish) throw forbidden("read");
  }

  async #startReading(): Promise<void> {
    const { signal } = this.#ended;
    const grown = new Wakeup();
    await takeLease(this.#session, LEASE_MS);
    await this.#session.listen(LOG_CHANNEL, grown.wake, signal);
    this.#reading = true;
    Promise.all([this.#sequencer.run(signal), this.#follow(grown, signal)]).catch((error: unknown) => {
      if (!signal.aborted) this.#sink.lost(error);
    });
  }

  listen(topics: readonly Topic[]): Promise<void> {
    return this.#inTurn(async () => {
      const { query } = this.#session;
      if (!this.#reading) {
        if (!(await rightsOf(query)).read) {
          for (const topic of topics) this.#sink.refuse(topic, forbidden("read"));
          return;
        }
        await this.#startReading();
      }
      // What was committed earlier must get its numbers first, or days of backlog would arrive as news.
      await this.#sequencer.flush();
      const head = await headCursor(query);
      if (!this.#topics.size) this.#cursor = head;
      while (!isAtOrBefore(head, this.#cursor) && (await this.#deliverPage()));
      for (const topic of topics) this.#topics.set(topic, topic);
      this.#refilter();
      this.#sink.advance(this.#cursor);
    });
  }

  unlisten(topics: readonly Topic[]): Promise<void> {
    return this.#inTurn(async () => {
      for (const topic of topics) this.#topics.delete(topic);
      this.#refilter();
    });
  }

  async read(topics: readonly Topic[], after: string, limit: number): Promise<Page> {
    const page = await readPage(this.#session.query, toFilter(topics), after, limit, this.#cursor || null);
    const [first] = page.entries;
    if (first?.type === "gap") first.topics = topics;
    return page;
  }

  beforeLast(channel: string): Promise<string | undefined> {
    return cursorBeforeLast(this.#session.query, channel);
  }

  ping(): Promise<void> {
    return this.#session.ping();
  }

  async close(): Promise<void> {
    this.#ended.abort();
    if (this.#sequencer.elected) await settlesWithin(resign(this.#session), RESIGN_MS);
    await this.#session.close();
  }

  #inTurn<Result>(step: () => Promise<Result>): Promise<Result> {
    const result = this.#turns.then(step);
    this.#turns = result.catch(() => {});
    return result;
  }

  #refilter(): void {
    this.#filter = this.#topics.size > MAX_FILTERED_TOPICS ? EVERY_CHANNEL : toFilter(this.#topics.values());
  }

  async #follow(grown: Wakeup, signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      await grown.wait(Infinity, signal);
      while (!signal.aborted && (await this.#inTurn(() => this.#deliverPage())));
    }
  }

  /** Resolves true if the log holds more. */
  async #deliverPage(): Promise<boolean> {
    if (!this.#topics.size) return false;
    const page = await readPage(this.#session.query, this.#filter, this.#cursor);
    const filtered = this.#filter !== EVERY_CHANNEL;
    this.#cursor = page.cursor;
    for (const entry of page.entries) {
      if (filtered || entry.type === "gap" || this.#topics.match(entry.channel).length)
        this.#sink.deliver(entry);
    }
    this.#sink.advance(page.cursor);
    return page.more;
  }
}
