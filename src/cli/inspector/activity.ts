// Reads what is going on for the inspector: the log's traffic, the groups with their dead letters, and the rooms.
import type { Query } from "../../drivers/sql-driver.ts";
import { readSchema } from "../../schema/version.ts";
import { grantStatement, readGroups, readLog, readRights } from "../database/log-reports.ts";
import type { Activity, DeadLetter, RoomReport } from "./reports.ts";
import type { Timeline } from "./timeline.ts";

const LATEST_CHANNELS = `
  select channel, count(*)::float8 as messages,
    extract(epoch from clock_timestamp() - max(sequenced_at))::float8 * 1000 as "ageMs"
  from (select seq, channel, sequenced_at from herald.log order by seq desc limit 1000) as latest
  where not starts_with(channel, 'herald.')
  group by channel order by max(seq) desc limit 200`;

const DEAD_LETTERS = `
  select id::text, group_name as "group", channel, left(payload, 500) as payload, left(error, 500) as error, attempts,
    extract(epoch from failed_at)::float8 * 1000 as at
  from herald.dead_letters as letter order by letter.id desc limit 50`;

const ROOMS = `
  select room, count(*)::int as count, json_agg(
    json_build_object('id', id, 'sub', sub, 'state', left(state::text, 300)) order by place
  ) filter (where place <= 20) as members
  from (select *, row_number() over (partition by room order by sub, id) as place from herald.members) as numbered
  group by room order by 2 desc, 1 limit 100`;

export async function readActivity(query: Query, timeline: Timeline): Promise<Activity> {
  if ((await readSchema(query)).state !== "ready")
    return { lacking: "This needs the schema. Run: pgherald install" };
  const { role, listen, read } = await readRights(query);
  const lacking = `${role} may not read this. As the schema's owner, run: ${grantStatement("read", role)}`;
  if (!listen) return { lacking };
  const log = await readLog(query);
  const heard: Activity = {
    log,
    moments: await timeline.advance(query, log),
    channels: await query(LATEST_CHANNELS),
    rooms: await query<RoomReport>(ROOMS),
  };
  if (!read) return { ...heard, lacking };
  return { ...heard, groups: await readGroups(query), deadLetters: await query<DeadLetter>(DEAD_LETTERS) };
}
