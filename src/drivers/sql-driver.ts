// What a driver adds when Postgres is behind it, so that the schema, the log and locks can be built on it.
import type { ConnectContext, Connection, Driver, Sink } from "../core/driver.ts";

/**
 * Runs SQL and gives its rows. Errors are the client library's own, with the SQLSTATE in `code`.
 *
 * pg and postgres.js agree only on simple types. So parameters are text (`$1::text::json` for more), and a
 * column is text, `int4`, `float8`, `boolean` or `json`. With no parameters, `text` may hold several statements.
 */
export type Query = <Row = Record<string, unknown>>(
  text: string,
  params?: readonly (string | null)[],
) => Promise<Row[]>;

/** Hands `run` each query only when the one before it has settled. */
export function oneAtATime(run: Query): Query {
  let last: Promise<unknown> = Promise.resolve();
  return (text, params) => {
    const result = last.then(() => run<never>(text, params));
    last = result.catch(() => {});
    return result;
  };
}

/** A Postgres session of its own, fit for advisory locks. Closing it drops its locks and its LISTENs. */
export interface SqlConnection extends Connection {
  /** Runs on this session, after the calls made before it. */
  readonly query: Query;
}

export interface SqlDriver extends Driver {
  connect(sink: Sink, context: ConnectContext): Promise<SqlConnection>;
  /** Runs on any free session, never a listening one. */
  readonly query: Query;
  /** The query function of a caller's own client or transaction. Throws `INVALID_OPTION` for anything else. */
  queryOn(client: unknown): Query;
  close(): Promise<void>;
}

export const isSqlDriver = (driver: Driver): driver is SqlDriver => "queryOn" in driver;

/** A sink that takes only the calls given, for a session that is opened for its locks or its queries. */
export function partialSink(calls: Partial<Sink>): Sink {
  const ignore = (): void => {};
  return { deliver: ignore, advance: ignore, refuse: ignore, upstream: ignore, lost: ignore, ...calls };
}
