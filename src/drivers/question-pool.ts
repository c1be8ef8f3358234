// Runs the statements whose cost a client can choose: in turns, within a time limit, and only while somebody waits for them.
import { throwIfAborted } from "../core/async/abort.ts";
import { abortable, settlesWithin } from "../core/async/time.ts";
import { Turns } from "../core/async/turns.ts";
import { HeraldError } from "../core/errors.ts";
import { FairQueue, type Turn } from "../questions/fair-queue.ts";
import { Postponed } from "../questions/postponing.ts";
import { Templates, UNKNOWN_TABLE } from "../questions/templates.ts";
import { type Query, type QuestionRunner, withLiterals } from "./sql-driver.ts";

/** How many connections answer questions, at most. */
export const QUESTION_CONNECTIONS = 4;

/** The longest that a statement may run. */
const LONG_MS = 10_000;
/** A load gets this long while the slots for long work are taken. If that is too short, it waits for one of those. */
const BRIEF_MS = 250;
/** A load waits this long for a lock, and then gives its slot back. */
const LOCK_MS = 20;
/** A connection that has not answered this long after the time limit is dead. */
const SILENT_MS = 5_000;
/** Most statements end sooner than a cancel could reach them. */
const CANCEL_AFTER_MS = 50;
/** A connection is given up if its statement has not ended this long after the cancel was begun. */
const CANCEL_MS = 1_000;

const QUERY_CANCELED = "57014";
const LOCK_NOT_AVAILABLE = "55P03";

export interface QuestionSessions {
  /** Runs `work` on a session that nothing else uses meanwhile. It drops a session that `work` leaves busy. */
  lend<Result>(work: (query: Query) => Promise<Result>): Promise<Result>;
  /** Runs on another session. */
  readonly query: Query;
}

export class QuestionPool implements QuestionRunner {
  readonly templates = new Templates();
  readonly #sessions: QuestionSessions;
  readonly #queue = new FairQueue(QUESTION_CONNECTIONS);
  readonly #cancels = new Turns();
  readonly #running = new Set<Promise<unknown>>();

  constructor(sessions: QuestionSessions) {
    this.#sessions = sessions;
  }

  /**
   * Gives a function that runs each statement in a turn and a transaction of its own. It fails with `TIMEOUT` at the time
   * limit. A turn that has a `length` is a load, which may also fail with `Postponed`.
   */
  queryFor(turn: Turn): Query {
    return <Row>(text: string, params?: readonly (string | null)[]) =>
      this.#queue.run(turn, (mayRunLong) => this.#run<Row>(withLiterals(text, params), turn, mayRunLong));
  }

  /** The template of the watch or query that serves `channel`. */
  async tableOf(channel: string, { asker, signal }: Pick<Turn, "asker" | "signal">): Promise<string> {
    const isKnown = (): boolean => this.templates.of(channel) !== UNKNOWN_TABLE;
    const turn = { table: "{templates}", asker, signal };
    const lookUp = async (): Promise<void> => {
      // The first of a crowd has found it out for the rest.
      if (isKnown()) return;
      const text = withLiterals("select herald.rows_template($1::text) as template", [channel]);
      const [row] = await this.#run<{ template: string | null }>(text, turn, false);
      this.templates.learn(row?.template);
    };
    // The load itself will meet the same fault, and explain it.
    if (!isKnown()) await this.#queue.run(turn, lookUp).catch(() => {});
    return this.templates.of(channel);
  }

  /** Resolves once the statements whose askers have left are cancelled, so that closing leaves none of them running. */
  async settle(): Promise<void> {
    if (this.#running.size) await settlesWithin(Promise.allSettled(this.#running), CANCEL_MS);
  }

  async #run<Row>(text: string, { table, length, signal }: Turn, mayRunLong: boolean): Promise<Row[]> {
    const limitMs = length && !mayRunLong ? BRIEF_MS : LONG_MS;
    // The settings are the transaction's, because the session may be one of the application's own.
    const settings = `set transaction isolation level read committed, read write; set local row_security = on;
      set local statement_timeout = ${limitMs}; set local lock_timeout = ${length ? LOCK_MS : 0};`;
    const startMs = performance.now();
    const running = this.#sessions.lend((query) =>
      this.#whileWanted<Row>(query, `${settings} ${text}`, limitMs, signal),
    );
    this.#running.add(running);
    try {
      return await running;
    } catch (cause) {
      throwIfAborted(signal);
      const { code } = cause as { code?: string };
      if (length && code === LOCK_NOT_AVAILABLE) throw new Postponed("locked", table, cause);
      if (code !== QUERY_CANCELED || performance.now() - startMs < limitMs) throw cause;
      if (limitMs === BRIEF_MS) throw new Postponed("long", table, cause);
      const message = `Postgres took over ${LONG_MS / 1000} seconds to read this. Check that an index serves it.`;
      throw length ? new HeraldError("TIMEOUT", message, { cause }) : cause;
    } finally {
      this.#running.delete(running);
    }
  }

  /** The session is kept until the cancel is over, so that a late one cannot hit the next statement. */
  async #whileWanted<Row>(query: Query, text: string, limitMs: number, signal?: AbortSignal): Promise<Row[]> {
    throwIfAborted(signal);
    // A pooler hides a session's process id, so the statement is found by its text.
    const mark = `/* pgherald ${crypto.randomUUID()} */`;
    const running = query<Row>(`${mark} ${text}`);
    const isOver = await settlesWithin(signal ? abortable(running, signal) : running, limitMs + SILENT_MS);
    if (isOver && (!signal?.aborted || (await settlesWithin(running, CANCEL_AFTER_MS)))) return running;
    if (isOver && (await settlesWithin(Promise.allSettled([running, this.#cancel(mark)]), CANCEL_MS)))
      return running;
    throw new HeraldError("CONNECTION_FAILED", "Postgres did not answer a question in time.");
  }

  #cancel(mark: string): Promise<unknown> {
    const giveUpAt = Date.now() + CANCEL_MS;
    const cancel = async (): Promise<void> => {
      if (Date.now() >= giveUpAt) return;
      await this.#sessions.query(
        `select pg_catalog.pg_cancel_backend(pid) from pg_catalog.pg_stat_activity
         where state = 'active' and pg_catalog.starts_with(query, $1::text)`,
        [mark],
      );
    };
    // Cancels take turns so that they need one connection, and one that hangs holds up the others only for so long.
    return new Promise((resolve) =>
      this.#cancels.run(() => settlesWithin(cancel().then(resolve, resolve), CANCEL_MS)),
    );
  }
}
