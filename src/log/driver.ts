// The driver of durable mode: the log, on top of any driver that has Postgres behind it.
import type { Driver } from "../core/driver.ts";
import type { SqlDriver } from "../drivers/sql-driver.ts";
import { openLogConnection } from "./connection.ts";
import { publisher } from "./publish.ts";

/** Each connection is one session of `sql`. Closing this driver closes `sql`. */
export function logDriver(sql: SqlDriver): Driver & Pick<SqlDriver, "questions"> {
  return {
    cursors: true,
    patterns: true,
    durable: true,
    connect: (sink, context) => openLogConnection(sql, sink, context),
    notify: publisher(sql),
    questions: sql.questions,
    close: () => sql.close(),
  };
}
