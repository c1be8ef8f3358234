// Turns whatever a user passes as the database into a driver.
import type pg from "pg";
import type { Driver } from "../core/driver.ts";
import { HeraldError } from "../core/errors.ts";
import { configDriver, poolDriver } from "./pg.ts";
import { isSqlDriver, type SqlDriver } from "./sql-driver.ts";

/** A URL, a pg config, a `pg.Pool` or a driver. With none: `DATABASE_URL`, then the `PG*` variables. */
export type Target = string | pg.ClientConfig | pg.Pool | Driver | undefined;

/** pg would ignore these, so that `connect({ durable: true })` would quietly not be durable. */
const OWN_OPTIONS = ["durable", "lazy", "channels", "onError", "slowReader", "bufferSize"];

/** A URL that is read wrongly can put its password into an error's host or database, so it never gets to pg. */
function checkedUrl(text: string): string {
  const url = text.trim();
  if (/^(\/|socket:)/.test(url)) return url;
  const afterHost = /^(?:postgres(?:ql)?|pg):\/\/[^/?#]*(.*)$/is.exec(url)?.[1];
  const parses = URL.canParse(url.replace("@/", "@localhost/"));
  if (afterHost !== undefined && parses && !/^[^=]*@/.test(afterHost)) return url;
  throw new HeraldError(
    "CONNECTION_FAILED",
    "The database URL is not valid. Write it as postgres://user:password@host:5432/database, " +
      "and percent-encode any of / ? # @ in the password.",
    { cause: new TypeError("Invalid URL") },
  );
}

export function toDriver(target: Target): Driver {
  const given = target ?? (process.env.DATABASE_URL?.trim() || {});
  if (typeof given === "string" || given instanceof URL)
    return configDriver({ connectionString: checkedUrl(String(given)) });
  if (typeof given !== "object") {
    throw new HeraldError(
      "INVALID_OPTION",
      'This is not a database. For postgres.js, pass postgresDriver(sql) from "pgherald/postgres".',
    );
  }
  if ("totalCount" in given) return poolDriver(given);
  if ("escapeLiteral" in given) {
    throw new HeraldError(
      "INVALID_OPTION",
      "A pg.Client cannot reconnect. Pass its URL, its config or a pg.Pool.",
    );
  }
  if ("listenTo" in given) {
    throw new HeraldError(
      "INVALID_OPTION",
      'For pg-listen, pass pgListenDriver(subscriber) from "pgherald/pg-listen".',
    );
  }
  if ("connect" in given) return given;
  const misplaced = OWN_OPTIONS.find((name) => name in given);
  if (misplaced) {
    throw new HeraldError(
      "INVALID_OPTION",
      `${misplaced} is not part of a pg config. Pass it in the second argument, as in connect(undefined, { ${misplaced} }).`,
    );
  }
  const { connectionString, password } = given;
  return configDriver({
    ...given,
    password,
    connectionString: connectionString && checkedUrl(connectionString),
  });
}

/** As `toDriver`, for what needs Postgres itself: the schema, the log or a lock. */
export function toSqlDriver(target: Target): SqlDriver {
  const driver = toDriver(target);
  if (isSqlDriver(driver)) return driver;
  throw new HeraldError(
    "UNSUPPORTED",
    "This needs one Postgres database. Pass a URL, a pg config, a pg.Pool or postgresDriver(sql).",
  );
}
