// The driver of durable mode: the log, on top of any driver that has Postgres behind it.
import type { Driver } from "../core/driver.ts";
import type { SqlDriver } from "../drivers/sql-driver.ts";
import { openLogConnection } from "./connection.ts";
import { publisher } from "./publish.ts";
import { SignalBus } from "./signal-bus.ts";

/** Each connection is one session of `sql`. Closing this driver closes `sql`. stand-in.ts says what a guest is. */
export function logDriver(
  sql: SqlDriver,
  isGuest = false,
): Driver & Pick<SqlDriver, "questions"> & { readonly signals: SignalBus } {
  const signals = new SignalBus(sql.query);
  return {
    cursors: true,
    patterns: true,
    durable: true,
    connect: (sink, context) => openLogConnection(sql, signals, sink, context, isGuest),
    notify: publisher(sql),
    questions: sql.questions,
    signals,
    close: () => sql.close(),
  };
}
