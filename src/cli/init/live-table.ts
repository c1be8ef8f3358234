// Prepares the database for a live list: installs the schema, and watches one table with its rows.
import { topicKey } from "../../core/topics.ts";
import type { Query } from "../../drivers/sql-driver.ts";
import { parseAllowList } from "../../protocol/topic-list.ts";
import { install } from "../../schema/install.ts";
import { type LockOptions, withLocks } from "../database/lock-waits.ts";
import { withDatabase } from "../database/open.ts";
import { findTable } from "../database/tables.ts";
import { Failure } from "../failure.ts";
import { requireDatabase } from "../input/settings.ts";
import { notice } from "../output/terminal.ts";

export interface LiveTable {
  /** The watch's channel, which may be a template. */
  readonly channel: string;
  /** The channel that anyone may read on this machine. Absent if the rows are private. */
  readonly publicChannel: string | undefined;
  /** Some private channels to try, each of which needs a token. */
  readonly privateChannels: string[];
}

/** The watch has a name so that it never replaces one of the user's. */
const WATCH_NAME = "live_list";

/** Gives the column's name as it is stored, and as SQL writes it. */
async function findColumn(
  query: Query,
  table: string,
  given: string,
): Promise<{ name: string; sql: string }> {
  const columns = await query<{ name: string; sql: string }>(
    `select attname::text as name, quote_ident(attname) as sql from pg_attribute
     where attrelid = $1::text::regclass and attnum > 0 and not attisdropped order by attnum`,
    [table],
  );
  const found = [given.trim(), given.trim().toLowerCase()]
    .map((wanted) => columns.find(({ name }) => name === wanted))
    .find(Boolean);
  if (found) return found;
  throw new Failure(
    `${table} has no column "${given}". Give --tenant one of: ${columns.map(({ name }) => name).join(", ")}`,
  );
}

/** Gives the channel. If another watch writes to the usual one already, this one's begins with `live.`. */
async function watchRows(query: Query, table: string, suffix: string): Promise<string> {
  const [row] = await query<{ channel: string }>(
    `select herald.watch($1::text::regclass, name => $3::text, rows => true, channel => case
       when exists (select from herald.watches w where w.channel = usual and w.durable and w.name is distinct from $3::text)
       then 'live.' || usual else usual end) as channel
     from concat(herald.default_channel($1::text::regclass, true), $2::text) as usual`,
    [table, suffix, WATCH_NAME],
  );
  return row?.channel as string;
}

/** The channels of two tenants that have rows, or for an empty table that of a tenant called 1. */
async function sampleChannels(
  query: Query,
  table: string,
  column: string,
  template: string,
): Promise<string[]> {
  const rows = await query<{ channel: string; tenant: string | null }>(
    `with tenants as (
       select distinct to_json(tenant) #>> '{}' as tenant
       from (select ${column} as tenant from ${table} where ${column} is not null limit 10000) as first_rows
       order by 1 limit 2)
     select herald.channel($1::text, array[coalesce(tenant, '1')], true) as channel, tenant
     from (select) as one left join tenants on true order by tenant`,
    [template],
  );
  if (rows[0]?.tenant === null)
    notice(`No row of ${table} has a tenant yet, so the link below shows only rows whose ${column} is 1.`);
  return rows.map(({ channel }) => channel);
}

/** With `tenant`, each value of that column has a private channel. A wrong name fails before anything is changed. */
export async function prepareLiveTable(
  name: string,
  tenant: string | undefined,
  options: LockOptions,
): Promise<LiveTable> {
  const { table, column } = await withDatabase(options, async ({ query }) => {
    const table = await findTable(query, name);
    return { table, column: tenant === undefined ? undefined : await findColumn(query, table, tenant) };
  });
  await install(requireDatabase(options).target);
  return withLocks(options, async ({ query }) => {
    const channel = await watchRows(query, table, column ? `.{${column.name}}` : "");
    notice(`The schema herald is installed. Watching the rows of ${table} on the channel ${channel}.`);
    if (column)
      return {
        channel,
        publicChannel: undefined,
        privateChannels: await sampleChannels(query, table, column.sql, channel),
      };
    // A list of public channels would read a comma or a wildcard in the table's name as other channels.
    const isPlain = parseAllowList(channel).map(topicKey).join("\n") === channel;
    return isPlain
      ? { channel, publicChannel: channel, privateChannels: [] }
      : { channel, publicChannel: undefined, privateChannels: [channel] };
  });
}
