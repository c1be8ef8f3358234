// The driver on postgres.js. It imports nothing from Node, so it also runs in a Worker.
import type postgres from "postgres";
import { abortable } from "../core/async/time.ts";
import { HeraldError } from "../core/errors.ts";
import { COLUMN_PARSERS } from "./column-parsers.ts";
import { notifyDriver } from "./notify-driver.ts";
import { QUESTION_CONNECTIONS } from "./question-pool.ts";
import { oneAtATime, type Query, type SqlDriver, withLiterals } from "./sql-driver.ts";

/** A postgres.js instance, whatever custom types it has. */
export type PostgresSql = Pick<postgres.Sql, "end"> & { readonly options: object };

const IDLE_SECONDS = 10;
/** After a failure, postgres.js refuses sends until its next attempt, so that attempt must come soon. */
const SEND_RETRY_SECONDS = 0.2;

function queryOf(sql: Pick<postgres.Sql, "unsafe">): Query {
  return async (text, params = []) => {
    const result = await sql.unsafe(text, params as string[]);
    // Several statements give a list of results. The caller gets the rows of the last one.
    return [...(Array.isArray(result[0]) ? (result.at(-1) as unknown as unknown[]) : result)] as never;
  };
}

/**
 * Connects with the settings of `sql`, on connections of its own: `sql.listen` reconnects without saying so, and the
 * user's transforms would rename our columns. `create` is the library's default export.
 */
export function postgresDriver(sql: PostgresSql, create: typeof postgres): SqlDriver {
  if (typeof sql !== "function" || !("end" in sql)) {
    throw new HeraldError(
      "INVALID_OPTION",
      "postgresDriver needs a postgres.js instance. Pass the sql that postgres() returns.",
    );
  }
  const options = (sql as PostgresSql).options as { shared?: object; connection?: object };
  const sibling = (settings: object): postgres.Sql =>
    create({
      ...options,
      shared: { ...options.shared, retries: 0 },
      shared_types: undefined,
      connection: { ...options.connection, client_encoding: "UTF8" },
      types: {},
      // Version 3 keeps these two in the options, where they hold the user's types and Drizzle's changes.
      parsers: { ...COLUMN_PARSERS },
      serializers: {},
      fetch_types: false,
      transform: { column: {}, value: {}, row: {} },
      parameters: {},
      min: 0,
      no_subscribe: true,
      onnotice() {},
      onnotify: undefined,
      onclose: undefined,
      ...settings,
    } as never);
  const pooled = { idle_timeout: IDLE_SECONDS, connect_timeout: IDLE_SECONDS, backoff: SEND_RETRY_SECONDS };
  let senders: postgres.Sql | undefined;
  /** Apart from the senders, because postgres.js would queue a send behind a slow question on the same connection. */
  let answerers: postgres.Sql | undefined;
  const retire = async (timeout: number): Promise<void> => {
    const old = [senders, answerers];
    senders = answerers = undefined;
    await Promise.all(old.map((pool) => pool?.end({ timeout })));
  };

  return notifyDriver({
    async open(events, signal) {
      const refused = new AbortController();
      let open = false;
      const close = (timeout: number): Promise<void> => {
        open = false;
        return session.end({ timeout });
      };
      const lose = (error: unknown): void => {
        if (!open) return;
        close(0);
        events.lost(error);
      };
      const session = sibling({
        max: 1,
        idle_timeout: null,
        max_lifetime: null,
        query_timeout: 0,
        unref_sockets: false,
        onnotify: events.notification,
        // postgres.js calls this after each failed attempt. It would retry, but retrying is the supervisor's job.
        backoff() {
          setTimeout(() =>
            refused.abort(new Error("the server closed the connection, or has no free connections")),
          );
          return IDLE_SECONDS;
        },
        // If this were ignored, the next query would open a new session that listens on nothing and holds no lock.
        onclose: (_id: number, error?: Error) => lose(error ?? new Error("the connection closed")),
      });
      const query = queryOf(session);
      try {
        await abortable(abortable(query("select 1"), refused.signal), signal);
      } catch (error) {
        await close(0);
        throw error;
      }
      open = true;
      // If a query is queued when the connection drops, version 3 reconnects, even after `end`, and stays open.
      const whileOpen: Query = async (text, params) => {
        if (!open) throw new Error("the session is closed");
        // With parameters, postgres.js takes two round trips, and the server runs no idle timeout between them. A
        // process that froze there would keep its locks for ever.
        return query<never>(withLiterals(text, params)).catch((error) => {
          // postgres.js reports a socket's error some time before it reports the close.
          if (error?.syscall) lose(error);
          throw error;
        });
      };
      return { query: oneAtATime(whileOpen), close: () => close(0) };
    },
    query(text, params) {
      senders ??= sibling(pooled);
      return queryOf(senders)(text, params);
    },
    async lend(work) {
      answerers ??= sibling({ ...pooled, max: QUESTION_CONNECTIONS, query_timeout: 0 });
      const pool = answerers;
      try {
        return await work(queryOf(pool));
      } catch (error) {
        // postgres.js replaces a connection that has closed, but cannot be made to drop a single one that is silent.
        if (error instanceof HeraldError && error.code === "CONNECTION_FAILED" && pool === answerers) {
          answerers = undefined;
          void pool.end({ timeout: IDLE_SECONDS });
        }
        throw error;
      }
    },
    distrust: () => retire(IDLE_SECONDS),
    close: () => retire(1),
  });
}
