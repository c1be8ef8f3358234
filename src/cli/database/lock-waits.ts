// Runs the commands that lock tables, so that a wait for a lock is announced, bounded and safe to interrupt.
import { Option } from "commander";
import pg from "pg";
import { settlesWithin, sleep } from "../../core/async/time.ts";
import { cannotConnect } from "../../drivers/connection-errors.ts";
import { readConnectionString } from "../../drivers/connection-string.ts";
import { ignore, ownConnection } from "../../drivers/pg-connection.ts";
import { oneAtATime, type Query, type SqlDriver } from "../../drivers/sql-driver.ts";
import { Failure } from "../failure.ts";
import { durationMs } from "../input/arguments.ts";
import { type DatabaseOptions, requireDatabase } from "../input/settings.ts";
import { notice } from "../output/terminal.ts";
import { formatDuration } from "../output/wording.ts";
import { stopSignal } from "../serving/stopping.ts";
import { withDatabase } from "./open.ts";

/**
 * The application's queries queue behind a statement that waits for a lock, so each attempt is short. It still
 * outlasts the default `deadlock_timeout`, after which Postgres cancels an autovacuum that is in the way.
 */
const ATTEMPT_MS = 2_000;
/** The pause between attempts, in which the queued queries run. */
const PAUSE_MS = 1_000;
/** How often a running statement is checked for being blocked. */
const CHECK_MS = 250;
const LOCK_NOT_AVAILABLE = "55P03";

export interface LockOptions extends DatabaseOptions {
  readonly lockTimeout: number;
}

export const lockTimeoutOption = (): Option =>
  new Option("--lock-timeout <time>", "how long to keep trying while other sessions hold a lock")
    .argParser(durationMs)
    .default(30_000, "30s");

/** Query texts are left out, because they may hold secrets. */
const BLOCKERS = `select pg_catalog.string_agg(pg_catalog.format('pid %s (%s)', pid,
    pg_catalog.concat_ws(', ', usename, nullif(application_name, ''), state)), ', ' order by pid) as blockers
  from pg_catalog.pg_stat_activity where pid = any (pg_catalog.pg_blocking_pids($1::text::int))`;

/** Gives each statement a transaction of its own. If the process dies, nothing commits that statement. */
class LockingSession {
  /** Set once the session has given up, after which it runs nothing. */
  failure: Failure | undefined;
  readonly #session: Query;
  readonly #other: Query;
  readonly #timeoutMs: number;
  readonly #signal: AbortSignal;
  #blockers: string | undefined;

  /** `other` runs on another session, from which this one is observed and cancelled. */
  constructor(session: Query, other: Query, timeoutMs: number, signal: AbortSignal) {
    this.#session = session;
    this.#other = other;
    this.#timeoutMs = timeoutMs;
    this.#signal = signal;
  }

  readonly query: Query = oneAtATime(async (text, params) => {
    const deadline = performance.now() + this.#timeoutMs;
    while (!this.failure) {
      const leftMs = deadline - performance.now();
      if (this.#signal.aborted) this.failure = new Failure("Cancelled. Nothing was changed.");
      else if (leftMs <= 0) this.failure = this.#timedOut();
      else {
        const rows = await this.#attempt(text, params, Math.min(leftMs, ATTEMPT_MS));
        if (rows) return rows;
        await sleep(Math.min(PAUSE_MS, deadline - performance.now()), this.#signal);
      }
    }
    throw this.failure;
  });

  /** Gives no rows if the statement was rolled back for a lock, or because the user interrupted it. */
  async #attempt(...[text, params, waitMs]: [...Parameters<Query>, number]): Promise<never[] | undefined> {
    const [backend] = await this.#session<{ pid: number }>(
      `begin isolation level read committed; set local lock_timeout = ${Math.ceil(waitMs)};
       select pg_catalog.pg_backend_pid() as pid`,
    );
    try {
      const running = this.#session<never>(text, params);
      while (!(await settlesWithin(running, CHECK_MS))) await this.#check(String(backend?.pid)).catch(ignore);
      const rows = await running;
      this.#signal.throwIfAborted();
      await this.#session("commit");
      return rows;
    } catch (error) {
      await this.#session("rollback").catch(ignore);
      if (this.#signal.aborted || (error as { code?: string }).code === LOCK_NOT_AVAILABLE) return undefined;
      throw error;
    }
  }

  async #check(pid: string): Promise<void> {
    if (this.#signal.aborted) {
      await this.#other("select pg_catalog.pg_cancel_backend($1::text::int)", [pid]);
      return;
    }
    const [row] = await this.#other<{ blockers: string | null }>(BLOCKERS, [pid]);
    if (!row?.blockers) return;
    if (!this.#blockers) {
      notice(
        `Waiting up to ${formatDuration(this.#timeoutMs)} for a lock held by ${row.blockers}. ` +
          "Press Ctrl-C to cancel.",
      );
    }
    this.#blockers = row.blockers;
  }

  #timedOut(): Failure {
    return new Failure(
      `Gave up after ${formatDuration(this.#timeoutMs)} of waiting for a lock held by ` +
        `${this.#blockers ?? "another session"}. Nothing was changed. Try again when that transaction has ended, ` +
        "or raise --lock-timeout.",
    );
  }
}

/** Like `withDatabase`, for work whose statements may have to wait for locks. */
export function withLocks<Result>(
  options: LockOptions,
  work: (driver: SqlDriver) => Promise<Result>,
): Promise<Result> {
  return withDatabase(options, async (driver) => {
    const { target } = requireDatabase(options);
    const client = new pg.Client({
      connectionString: target && readConnectionString(target),
      fallback_application_name: "pgherald",
    });
    const signal = stopSignal();
    // The driver's own sessions change settings outside a transaction, which a pooler would pass on to others.
    const connection = await ownConnection(client, { notification: ignore, lost: ignore }, signal).catch(
      (error: unknown) => Promise.reject(cannotConnect(error)),
    );
    const session = new LockingSession(connection.query, driver.query, options.lockTimeout, signal);
    try {
      return await work({ ...driver, query: session.query });
    } catch (error) {
      throw session.failure ?? error;
    } finally {
      await connection.close(false);
    }
  });
}
