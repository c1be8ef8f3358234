// Turns whatever a user passes as the database into a driver.
import type pg from "pg";
import type { Driver } from "../core/driver.ts";
import { HeraldError } from "../core/errors.ts";
import { readConnectionString } from "./connection-string.ts";
import { configDriver, poolDriver } from "./pg.ts";
import { isSqlDriver, type SqlDriver } from "./sql-driver.ts";

/** A Drizzle database on node-postgres, which stands for its pool. */
interface PoolHolder {
  readonly $client: pg.Pool;
}

/**
 * A URL, a pg config, a `pg.Pool`, a Drizzle database on such a pool, or a driver. With none, it is `DATABASE_URL`,
 * and then the `PG*` variables.
 */
export type Target = string | pg.ClientConfig | pg.Pool | PoolHolder | Driver | undefined;

/** Objects of other libraries, each known by one of its members, and what to pass instead. */
const LOOKALIKES: Readonly<Record<string, string>> = {
  unsafe: 'For postgres.js, pass postgresDriver(sql) from "pgherald/postgres".',
  escapeLiteral: "A pg.Client cannot reconnect. Pass its URL, its config or a pg.Pool.",
  listenTo: 'For pg-listen, pass pgListenDriver(subscriber) from "pgherald/pg-listen".',
  selectFrom:
    "Kysely does not share its connections. Pass the pg.Pool that you gave its dialect, or the URL.",
  queryBuilder: "Knex does not share its connections. Pass the URL or the pg config in its `connection`.",
  $executeRaw: "Prisma does not share its connections. Pass the database's URL.",
  createQueryRunner: "TypeORM does not share its connections. Pass the database's URL.",
  $pool: "For pg-promise, pass db.$pool.",
  // biome-ignore lint/suspicious/noThenProperty: This table is never awaited.
  then: "The database was given as a promise. Await it first.",
};

/** pg would ignore these, so that `connect({ durable: true })` would not be durable and would not say so. */
const OWN_OPTIONS = ["durable", "lazy", "channels", "onError", "slowReader", "bufferSize"];

/** Other libraries' names for pg's settings. pg would ignore them, and connect to its default database. */
const MISNAMED: readonly (readonly [name: keyof pg.ClientConfig, others: RegExp])[] = [
  ["connectionString", /^(database|db|connection|datasource)?_?(ur[li]|dsn|string)$/i],
  ["host", /^(hostname|server)$/],
  ["database", /^(db|dbname|databaseName)$/i],
];

const WRAPPERS = ["pool", "client", "driver", "target", "dbCredentials"];

const WHAT_TO_PASS = "Pass a URL, a pg config, a pg.Pool or a driver.";

const invalid = (message: string): HeraldError => new HeraldError("INVALID_OPTION", message);

function checkConfig(config: pg.ClientConfig & { connection?: { connect?: unknown } }): void {
  const misplaced = OWN_OPTIONS.find((name) => name in config);
  if (misplaced) {
    throw invalid(
      `${misplaced} is not part of a pg config. Pass it in the second argument, as in connect(undefined, { ${misplaced} }).`,
    );
  }
  if (config.connectionString) return;
  if (config.connection && !config.connection.connect)
    throw invalid("This is not a pg config. If it is a Knex config, pass its `connection`.");
  for (const [name, others] of MISNAMED) {
    const other = config[name === "database" ? name : "host"]
      ? undefined
      : Object.keys(config).find((key) => others.test(key));
    if (other) throw invalid(`A pg config has no ${other}. Call it ${name}, or pass the database's URL.`);
  }
  const wrapped = config.host ? undefined : WRAPPERS.find((name) => name in config);
  if (wrapped)
    throw invalid(`A pg config has no ${wrapped}. Pass the value itself, without an object around it.`);
  const isPlain = Object.getPrototypeOf(Object.getPrototypeOf(config) ?? Object.prototype) === null;
  if (!isPlain && !["connectionString", "host", "port", "database"].some((name) => name in config))
    throw invalid(`This object does not name a database. ${WHAT_TO_PASS}`);
}

/** Opens nothing. Throws `INVALID_OPTION` for what is not a database, and `CONNECTION_FAILED` for a bad URL. */
export function toDriver(target: Target): Driver {
  const given = target ?? (process.env.DATABASE_URL?.trim() || {});
  if (typeof given === "string" || given instanceof URL)
    return configDriver({ connectionString: readConnectionString(String(given)) });
  const lookalike = Object.keys(LOOKALIKES).find((member) => member in Object(given));
  if (lookalike) throw invalid(LOOKALIKES[lookalike] as string);
  if (typeof given !== "object") throw invalid(`This is not a database. ${WHAT_TO_PASS}`);
  if ("totalCount" in given) return poolDriver(given);
  if ("$client" in given) return toDriver(given.$client ?? "");
  if ("connect" in given) return given;
  checkConfig(given);
  const { connectionString, password } = given;
  return configDriver({
    ...given,
    password,
    connectionString: connectionString && readConnectionString(connectionString),
  });
}

/** Like `toDriver`, for work that needs Postgres itself: the schema, the log or a lock. */
export function toSqlDriver(target: Target): SqlDriver {
  const driver = toDriver(target);
  if (isSqlDriver(driver)) return driver;
  throw new HeraldError(
    "UNSUPPORTED",
    "This needs one Postgres database. Pass a URL, a pg config, a pg.Pool or postgresDriver(sql).",
  );
}
