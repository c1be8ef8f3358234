// The doctor's checks of the Postgres server: reaching it, a standby, the queue and a pooler.
import { randomUUID } from "node:crypto";
import { connect } from "../../connect.ts";
import { HeraldError, messageOf } from "../../core/errors.ts";
import { connectionAdvice } from "../../drivers/connection-errors.ts";
import type { Query } from "../../drivers/sql-driver.ts";
import { onlyRow, readQueueUsage } from "../database/log-reports.ts";
import type { FoundDatabase } from "../input/settings.ts";
import { formatShare } from "../output/wording.ts";
import type { Finding, Report } from "./finding.ts";
import { roundTrip } from "./round-trip.ts";

/** A healthy queue is almost empty, so even a small share means that some session is not reading it. */
const QUEUE_WARNING = 0.001;
const QUEUE_FAILURE = 0.1;

interface Server {
  version: string;
  database: string;
  role: string;
  standby: boolean;
}

async function checkQueue(query: Query): Promise<Finding> {
  const usage = await readQueueUsage(query);
  const message = `The notification queue is ${formatShare(usage)} used.`;
  if (usage < QUEUE_WARNING) return { check: "queue", status: "ok", message };

  // Postgres does not say who listens, so these are the sessions that could be holding the queue if they do.
  const suspects = await query<{ suspect: string }>(
    `select format('pid %s (%s)', pid, concat_ws(', ', nullif(application_name, ''),
         case when wait_event = 'ClientWrite' then 'not reading' else state end)) as suspect
     from pg_stat_activity
     where backend_type = 'client backend' and pid <> pg_backend_pid()
       and (wait_event = 'ClientWrite' or state like 'idle in transaction%' or xact_start < now() - interval '1 minute')
     order by coalesce(xact_start, state_change) limit 5`,
  );
  const who = suspects.length
    ? `Look at ${suspects.map(({ suspect }) => suspect).join(", ")}.`
    : "Look in pg_stat_activity, as a superuser.";
  return {
    check: "queue",
    status: usage < QUEUE_FAILURE ? "warn" : "fail",
    message: `${message} Once it is full, every transaction that notifies fails.`,
    fix:
      `A session that has run LISTEN is in a long transaction, or has stopped reading. ${who} ` +
      "End its transaction, or run: select pg_terminate_backend(<pid>);",
  };
}

function checkListen(query: Query, { target }: FoundDatabase): Promise<Finding> {
  return roundTrip({
    check: "listen",
    way: "through NOTIFY",
    channel: `pgherald_doctor_${randomUUID()}`,
    open: () => connect(target, { onError: () => {} }),
    send: (channel, payload) => query("select pg_notify($1, $2)", [channel, payload]),
    fix: (error) =>
      error === undefined || (error instanceof HeraldError && error.code === "LISTEN_UNSUPPORTED")
        ? "A pooler in transaction mode accepts LISTEN and then delivers nothing. Give listeners the database's direct address, or a session-mode pool."
        : "Fix that error. A listener needs one connection of its own, and a second one to send on.",
  });
}

/** Tells whether the database can be asked at all, and whether messages come back from it. */
export async function checkServer(
  query: Query,
  found: FoundDatabase,
  report: Report,
): Promise<{ reachable: boolean; delivers: boolean }> {
  let server: Server;
  try {
    server = await onlyRow<Server>(
      query,
      `select split_part(current_setting('server_version'), ' ', 1) as version, current_database()::text as database,
         current_user::text as role, pg_is_in_recovery() as standby`,
    );
  } catch (error) {
    const fix = `${connectionAdvice(error)} The address came from ${found.origin}.`;
    report({ check: "database", status: "fail", message: messageOf(error), fix });
    return { reachable: false, delivers: false };
  }
  const { version, database, role, standby } = server;
  const message = `PostgreSQL ${version}, database ${database}, role ${role}, from ${found.origin}.`;
  if (Number.parseInt(version, 10) >= 14) report({ check: "database", status: "ok", message });
  else
    report({
      check: "database",
      status: "warn",
      message,
      fix: "Watches and durable mode need PostgreSQL 14 or later.",
    });

  if (standby) {
    report({
      check: "standby",
      status: "fail",
      message: "This server is a standby, where LISTEN and NOTIFY do not work.",
      fix: "Use the address of the primary.",
    });
    return { reachable: true, delivers: false };
  }
  report(await checkQueue(query));
  const listen = await checkListen(query, found);
  report(listen);
  return { reachable: true, delivers: listen.status === "ok" };
}
