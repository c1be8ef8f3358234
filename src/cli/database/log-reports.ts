// Reads the state of the notification queue, the log and the consumer groups.
import type { Query } from "../../drivers/sql-driver.ts";
import { type Rights as LogRights, RIGHTS_COLUMNS } from "../../log/rights.ts";

export interface LogReport {
  readonly messages: number;
  readonly bytes: number;
  readonly retentionMs: number;
  /** Committed messages that no sequencer has numbered yet, and the age of the oldest. */
  readonly backlog: number;
  readonly backlogAgeMs: number | null;
  /** Any reader can become the sequencer, so if there is no sequencer, there is no reader. */
  readonly sequencer: boolean;
}

export interface GroupReport {
  readonly name: string;
  readonly channels: string[];
  readonly active: boolean;
  readonly lag: number;
  readonly lagMs: number | null;
  readonly missed: number;
  readonly deadLetters: number;
}

export interface Rights extends LogRights {
  readonly role: string;
}

/** The row of a query that always gives exactly one. */
export async function onlyRow<Row>(query: Query, text: string): Promise<Row> {
  return (await query<Row>(text))[0] as Row;
}

const inMs = (interval: string): string => `round(extract(epoch from ${interval}) * 1000)::float8`;

/** From 0 to 1. */
export async function readQueueUsage(query: Query): Promise<number> {
  return (await onlyRow<{ usage: number }>(query, "select pg_notification_queue_usage() as usage")).usage;
}

export const readRights = (query: Query): Promise<Rights> =>
  onlyRow(query, `select current_user::text as role, ${RIGHTS_COLUMNS}`);

/** The statement that gives `role` a right. */
export const grantStatement = (right: keyof LogRights, role: string): string =>
  `select herald.grant_${right}('${role.replaceAll("'", "''")}');`;

export const readLog = (query: Query): Promise<LogReport> =>
  onlyRow(
    query,
    `select messages::float8, bytes::float8, ${inMs("retention")} as "retentionMs", backlog::float8,
       ${inMs("now() - oldest_pending_at")} as "backlogAgeMs", sequencer_pid is not null as sequencer
     from herald.log_status`,
  );

export const readGroups = (query: Query): Promise<GroupReport[]> =>
  query(
    `select name, to_json(channels) as channels, active, lag::float8, ${inMs("now() - oldest_waiting_at")} as "lagMs",
       missed::float8, dead_letters::float8 as "deadLetters"
     from herald.group_status order by name`,
  );
