// How the model answers one statement.
import type { Database, Session } from "./database.ts";

/** A parameter is null only where its statement says so. */
export type Params = readonly [string, string, string, string, string, string, string, string];

export type Statement = (params: Params, database: Database, session: Session, text: string) => object[];

/** What a statement throws for its caller to get, as Postgres raises it. */
export class SqlError extends Error {
  readonly code: string;

  constructor(code: string, message: string) {
    super(message);
    this.code = code;
  }
}
