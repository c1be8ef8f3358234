// One reader of the log: a session that follows its head and stands for election as the sequencer. Replays run beside it.

import { abortable, settlesWithin } from "../core/async/time.ts";
import { Turns } from "../core/async/turns.ts";
import { Wakeup } from "../core/async/wakeup.ts";
import { isAtOrBefore } from "../core/cursor.ts";
import type {
  Asking,
  ConnectContext,
  Connection,
  Page,
  PageRequest,
  RowsPage,
  RowsRequest,
  Sink,
} from "../core/driver.ts";
import type { HeraldError } from "../core/errors.ts";
import { MAX_CHANNEL_BYTES, type Topic, TopicMap, topicText } from "../core/topics.ts";
import { encodingRefusal, readEncoding } from "../drivers/listen-statements.ts";
import { openSharedConnection, type SharedConnection } from "../drivers/shared-connection.ts";
import type { Query, QuestionRunner, SqlDriver } from "../drivers/sql-driver.ts";
import { RESIGN_MS, resign, takeLease } from "../leader/election.ts";
import { concernedBy, type TemplateGap } from "../protocol/gaps.ts";
import { roomOf } from "../protocol/rooms.ts";
import { ClientReads } from "./client-reads.ts";
import { EVERY_CHANNEL, type Filter, toFilter } from "./filter.ts";
import { cursorBeforeLast, headCursor, type LogGap, readPage } from "./pages.ts";
import { QueryWorker } from "./query-worker.ts";
import { readTogether } from "./read-together.ts";
import { forbidden, rightsOf } from "./rights.ts";
import { LOG_CHANNEL, Sequencer } from "./sequencer.ts";
import type { SignalBus } from "./signal-bus.ts";
import { StandIn } from "./stand-in.ts";

/** Three times the longest that a reader goes without a query, whatever its heartbeat is. */
const LEASE_MS = 15_000;

/** A restore in place ends no session and notifies nobody, so a reader that hears nothing for this long reads anyway. */
const IDLE_READ_MS = 10_000;

/** Past this, sending the topics with each live read costs more than matching all messages here. */
const MAX_FILTERED_TOPICS = 256;

/** A role that may only publish gets a connection too, on which every listen is refused. */
export async function openLogConnection(
  sql: SqlDriver,
  signals: SignalBus,
  sink: Sink,
  context: ConnectContext,
  isGuest: boolean,
): Promise<Connection> {
  const session = await openSharedConnection(sql, context, (error) => sink.lost(error));
  const worker = new QueryWorker(session, sql, context.onError);
  const connection = new LogConnection(session, worker, sql.questions, signals, sink, context.signal);
  try {
    await abortable(connection.start(isGuest), context.signal);
    return connection;
  } catch (error) {
    await connection.close();
    throw error;
  }
}

/** An unreadable message and a reload concern only the `topics` that match them, and any other gap concerns `all`. */
function addressed(
  { unreadable, ...gap }: LogGap,
  topics: TopicMap<Topic>,
  all?: readonly Topic[],
): TemplateGap {
  if (gap.template) return { ...gap, topics: [...topics.values()].filter(concernedBy(gap.template)) };
  const concerned = unreadable ? topics.match(unreadable.channel) : all;
  return concerned ? { ...gap, topics: concerned } : gap;
}

class LogConnection implements Connection {
  readonly #session: SharedConnection;
  readonly #reads: ClientReads;
  readonly #signals: SignalBus;
  readonly #sink: Sink;
  readonly #sequencer: Sequencer;
  readonly #worker: QueryWorker;
  readonly #ended = new AbortController();
  readonly #grown = new Wakeup();
  readonly #topics = new TopicMap<Topic>();
  #filter: Filter = EVERY_CHANNEL;
  /** How far the live stream has been delivered. Empty until the first listen. */
  #cursor = "";
  #reading = false;
  /** A live read that loads have asked for, until it begins. */
  #nextRead: Promise<void> | undefined;
  #isGuest = false;
  #encoding = "";
  /** Live reads and changes of topics take turns, so each change has one place in the stream. */
  readonly #turns = new Turns();

  constructor(
    session: SharedConnection,
    worker: QueryWorker,
    questions: QuestionRunner,
    signals: SignalBus,
    sink: Sink,
    signal: AbortSignal,
  ) {
    this.#session = session;
    this.#worker = worker;
    this.#signals = signals;
    this.#sink = sink;
    this.#sequencer = new Sequencer(session);
    this.#reads = new ClientReads(
      questions,
      () => this.#sequencer.flush(),
      () => this.#readStream(),
      signal,
    );
  }

  async start(isGuest: boolean): Promise<void> {
    this.#isGuest = isGuest;
    const rights = await rightsOf(this.#session.query);
    if (rights.listen) await this.#startReading();
    else if (!rights.publish) throw forbidden("listen");
  }

  async #startReading(): Promise<void> {
    const { signal } = this.#ended;
    await takeLease(this.#session, LEASE_MS);
    this.#encoding = await readEncoding(this.#session.query);
    await this.#session.listen(LOG_CHANNEL, this.#grown.wake, signal);
    const fail = (error: unknown): void => {
      if (!signal.aborted) this.#sink.lost(error);
    };
    if (this.#isGuest) await new StandIn(this.#session, this.#worker, fail).start(signal);
    else {
      await this.#worker.offer(signal);
      Promise.all([this.#sequencer.run(signal), this.#worker.run(signal)]).catch(fail);
    }
    this.#reading = true;
    this.#follow(signal).catch(fail);
  }

  listen(topics: readonly Topic[]): Promise<void> {
    return this.#turns.run(async () => {
      const { query } = this.#session;
      if (!this.#reading) {
        if (!(await rightsOf(query)).listen) {
          for (const topic of topics) this.#sink.refuse(topic, forbidden("listen"));
          return;
        }
        await this.#startReading();
      }
      const accepted = await this.#storable(query, topics, (topic, error) => this.#sink.refuse(topic, error));
      if (accepted.some(roomOf)) await this.#signals.listenOn(this.#session, this.#ended.signal);
      // What was committed earlier must get its numbers first, or days of backlog would arrive as news.
      await this.#sequencer.flush();
      const head = await headCursor(query);
      if (!this.#topics.size) this.#cursor = head;
      for (let more = this.#cursor !== head; more; )
        more = (await this.#deliverPage()) && !isAtOrBefore(head, this.#cursor);
      for (const topic of accepted) this.#topics.set(topic, topic);
      this.#refilter();
      this.#sink.advance(this.#cursor);
    });
  }

  unlisten(topics: readonly Topic[]): Promise<void> {
    return this.#turns.run(async () => {
      for (const topic of topics) this.#topics.delete(topic);
      this.#refilter();
    });
  }

  read(
    topics: readonly Topic[],
    after: string,
    limit: number,
    until?: string,
    asking?: Asking,
  ): Promise<Page> {
    return this.#reads.ofLog(asking, (query) => this.#read(query, { topics, after, until, limit }));
  }

  readTogether(requests: readonly PageRequest[], asking?: Asking): Promise<(Page | undefined)[]> {
    return this.#reads.ofLog(asking, async (query) => {
      const pages = await readTogether(query, (request) => this.#read(query, request), requests);
      if (pages.some((page, index) => page?.more && page.cursor === requests[index]?.after))
        this.#grown.wake();
      return pages;
    });
  }

  async #read(query: Query, { topics, after, until, limit }: PageRequest): Promise<Page> {
    const filter = toFilter(await this.#storable(query, topics));
    const page = await readPage(query, filter, after, limit, until);
    // The reader waits for a live stream that is behind it, or that has yet to notice a restore.
    if (page.more && page.cursor === after) this.#grown.wake();
    if (page.entries.every(({ type }) => type === "message")) return page;
    const asked = new TopicMap<Topic>();
    for (const topic of topics) asked.set(topic, topic);
    return {
      ...page,
      entries: page.entries
        .map((entry) => (entry.type === "gap" ? addressed(entry, asked, topics) : entry))
        .filter((entry) => entry.type === "message" || entry.reason !== "unreported" || entry.topics?.length),
    };
  }

  beforeLast(channel: string, asking?: Asking): Promise<string | undefined> {
    return this.#reads.ofLog(asking, async (query) =>
      (await this.#storable(query, [channel])).length ? cursorBeforeLast(query, channel) : undefined,
    );
  }

  rows(request: RowsRequest, asking?: Asking): Promise<RowsPage> {
    return this.#reads.rows(request, asking);
  }

  ping(): Promise<void> {
    return this.#session.ping();
  }

  async close(): Promise<void> {
    this.#ended.abort();
    if (this.#sequencer.elected || this.#worker.elected)
      await settlesWithin(resign(this.#session), RESIGN_MS);
    await this.#session.close();
  }

  /** Leaves out the topics that the database's encoding cannot hold. One of them would fail the read of all. */
  async #storable(
    query: Query,
    topics: readonly Topic[],
    refuse?: (topic: Topic, error: HeraldError) => void,
  ): Promise<readonly Topic[]> {
    if (this.#encoding === "UTF8") return topics;
    const storable: Topic[] = [];
    for (const topic of topics) {
      const refusal = await encodingRefusal(query, this.#encoding, topicText(topic), MAX_CHANNEL_BYTES);
      if (refusal) refuse?.(topic, refusal);
      else storable.push(topic);
    }
    return storable;
  }

  #refilter(): void {
    this.#filter = this.#topics.size > MAX_FILTERED_TOPICS ? EVERY_CHANNEL : toFilter(this.#topics.values());
  }

  async #follow(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      await this.#grown.wait(IDLE_READ_MS, signal);
      while (!signal.aborted && (await this.#turns.run(() => this.#deliverPage())));
    }
  }

  /** Reads one live page, beginning after this call. Callers that wait together share it. */
  #readStream(): Promise<void> {
    this.#nextRead ??= this.#turns.run(async () => {
      this.#nextRead = undefined;
      if (await this.#deliverPage()) this.#grown.wake();
    });
    return this.#nextRead;
  }

  /** Resolves true if the log holds more. */
  async #deliverPage(): Promise<boolean> {
    if (!this.#topics.size) return false;
    const page = await readPage(this.#session.query, this.#filter, this.#cursor);
    const filtered = this.#filter !== EVERY_CHANNEL;
    this.#cursor = page.cursor;
    for (const entry of page.entries) {
      if (entry.type === "gap") {
        const gap = addressed(entry, this.#topics);
        if (gap.topics?.length !== 0) this.#sink.deliver(gap);
      } else if (filtered || this.#topics.match(entry.channel).length) this.#sink.deliver(entry);
    }
    this.#sink.advance(page.cursor);
    return page.more;
  }
}
