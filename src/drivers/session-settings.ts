// Keeps the settings of a database, role or pool from changing what one of pgherald's sessions does.
import { HeraldError } from "../core/errors.ts";
import type { Query } from "./sql-driver.ts";

/**
 * Run before a session's first query. Each statement must see the latest commits, a reader of the log must be able
 * to number and acknowledge messages and to pass the log's policies, and a `float8` must arrive with all of its
 * digits. A timeout that is shorter than a full batch of the sequencer would stop the log for good, so it is raised.
 */
export const PIN_SETTINGS = `set default_transaction_isolation = 'read committed';
  set default_transaction_read_only = off; set row_security = on; set extra_float_digits = 3;
  select pg_catalog.set_config(name, '5s', false) from (values ('statement_timeout'), ('transaction_timeout')) t (name)
  where pg_catalog.current_setting(name, true)::interval between '1ms' and '5s'`;

/** A listener is idle by design, and each time that the server ended its session there would be a gap. */
export const STAY_WHEN_IDLE = "set idle_session_timeout = 0";

/** This is false inside a transaction block, whose start is earlier than that of its later statements. */
export const OUTSIDE_TRANSACTION = "pg_catalog.now() = pg_catalog.statement_timestamp()";

export interface SessionFacts {
  /** The database's encoding, as Postgres names it. */
  readonly encoding: string;
  readonly endsWhenIdle: boolean;
}

/** Reads the settings that matter to a listener. Throws if this session cannot listen correctly. */
export async function inspectSession(query: Query): Promise<SessionFacts> {
  const [facts] = await query<SessionFacts & { standby: boolean; clientEncoding: string }>(
    `select pg_catalog.pg_is_in_recovery() as standby,
       pg_catalog.current_setting('server_encoding') as encoding,
       pg_catalog.current_setting('client_encoding') as "clientEncoding",
       pg_catalog.current_setting('idle_session_timeout', true) <> '0' as "endsWhenIdle"`,
  );
  if (!facts) throw new Error("the server gave no answer about its settings");
  if (facts.standby) {
    throw new HeraldError(
      "LISTEN_UNSUPPORTED",
      "This server is a standby, where LISTEN does not work. Connect to the primary.",
    );
  }
  // With SQL_ASCII the server converts nothing, which is right if the database holds UTF-8.
  const isUnconverted =
    facts.clientEncoding === "SQL_ASCII" && ["UTF8", "SQL_ASCII"].includes(facts.encoding);
  if (!isUnconverted && !["UTF8", "UNICODE"].includes(facts.clientEncoding)) {
    throw new HeraldError(
      "UNSUPPORTED",
      `This connection has client_encoding set to ${facts.clientEncoding}, but the driver reads and writes UTF-8, ` +
        "so text would be garbled. Remove that setting, or pass pgherald a URL instead of the pool.",
    );
  }
  return facts;
}
