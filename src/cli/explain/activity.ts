// Finds a channel's latest messages in the log.
import { covers, type Topic } from "../../core/topics.ts";
import type { Query } from "../../drivers/sql-driver.ts";
import type { Finding } from "../doctor/finding.ts";
import type { History } from "../inspector/reports.ts";
import { formatDuration } from "../output/wording.ts";

const HISTORY_MESSAGES = 50;
/** No index serves a pattern, so only the end of the log is searched for one. */
const PATTERN_DEPTH = 2_000;

interface Logged {
  seq: string;
  channel: string;
  at: number;
  ageMs: number;
}

const COLUMNS = `seq::text, channel, extract(epoch from sequenced_at)::float8 * 1000 as at,
  extract(epoch from clock_timestamp() - sequenced_at)::float8 * 1000 as "ageMs"`;

export async function readHistory(query: Query, topic: Topic): Promise<History> {
  const found =
    typeof topic === "string"
      ? // With an equality, the planner may walk the whole log by its primary key.
        await query<Logged>(
          `select ${COLUMNS} from herald.log as l where channel between $1 and $1
           order by l.channel desc, l.seq desc limit ${HISTORY_MESSAGES}`,
          [topic],
        )
      : await query<Logged>(
          `select ${COLUMNS} from herald.log as l order by l.seq desc limit ${PATTERN_DEPTH}`,
        );
  const newest = found.filter(({ channel }) => covers(topic, channel)).slice(0, HISTORY_MESSAGES);
  const [start] = await query<{ since: string | null }>(
    "select herald.cursor_at($1::text::bigint - 1) as since",
    [newest.at(-1)?.seq ?? null],
  );
  return {
    since: start?.since ?? undefined,
    times: newest.map(({ at }) => at).reverse(),
    ageMs: newest[0]?.ageMs,
  };
}

/** `history` is absent if the log cannot be read. */
export function checkActivity(topic: Topic, history: History | undefined, durable: boolean): Finding {
  const check = "activity";
  if (history?.ageMs !== undefined)
    return {
      check,
      status: "ok",
      message: `Its last message in the log came ${formatDuration(history.ageMs)} ago.`,
    };
  if (!durable)
    return {
      check,
      status: "skip",
      message: "NOTIFY keeps no history, so the time of its last message is not known.",
    };
  if (!history)
    return { check, status: "skip", message: "This role may not read the log, which has its last message." };
  const where =
    typeof topic === "string" ? "The log holds" : `The log's last ${PATTERN_DEPTH} messages include`;
  return { check, status: "skip", message: `${where} no message of it.` };
}
