// Reads the log, a bounded page at a time.
import { parseCursor } from "../core/cursor.ts";
import type { Entry, Page } from "../core/driver.ts";
import type { Topic } from "../core/topics.ts";
import type { Query } from "../drivers/sql-driver.ts";

/** The most messages in a page. The server also ends one after 1 MiB of payloads. */
const MAX_PAGE_ROWS = 1_000;

/** Topics as herald.read takes them: a JSON object keyed by name, and a regular expression. */
export type Filter = readonly [names: string | null, pattern: string | null];

export const EVERY_CHANNEL: Filter = [null, null];

const WILDCARDS = new Map([
  ["*", "[^.]*"],
  [">", ".*"],
]);

/** In Postgres, a backslash makes any character plain unless that is a letter or a digit. */
const toRegex = (part: string): string => WILDCARDS.get(part) ?? part.replace(/[!-/:-@[-`{-~]/g, "\\$&");

export function toFilter(topics: Iterable<Topic>): Filter {
  const names: string[] = [];
  const patterns: string[] = [];
  for (const topic of topics) {
    if (typeof topic === "string") names.push(`${JSON.stringify(topic)}:0`);
    else patterns.push(topic.pattern.split(".").map(toRegex).join("\\."));
  }
  return [`{${names.join()}}`, patterns.length ? `^(?:${patterns.join("|")})$` : null];
}

interface Row {
  kind: "expired" | "message" | "more" | "end";
  cursor: string;
  channel: string;
  payload: string;
}

/**
 * The page that follows `after`. A cursor that was pruned gives an `expired` gap and goes on at the oldest message.
 * One that this log never gave out does too, but goes on at `fallback`, or else at the head.
 */
export async function readPage(
  query: Query,
  filter: Filter,
  after: string,
  limit: number = MAX_PAGE_ROWS,
  fallback: string | null = null,
): Promise<Page> {
  const rows = await query<Row>("select * from herald.read($1, $2::text::jsonb, $3, $4::text::int, $5)", [
    parseCursor(after) ? after : "",
    ...filter,
    String(Math.min(Math.ceil(limit), MAX_PAGE_ROWS)),
    fallback,
  ]);
  const entries: Entry[] = [];
  for (const { kind, cursor, channel, payload } of rows) {
    if (kind === "message") entries.push({ type: "message", channel, payload, cursor });
    else if (kind === "expired") entries.push({ type: "gap", reason: "expired", cursor });
  }
  const last = rows.at(-1) as Row;
  return { entries, cursor: last.cursor, more: last.kind === "more" };
}

/** The cursor after the newest message. */
export async function headCursor(query: Query): Promise<string> {
  const [head] = await query<{ cursor: string }>("select herald.cursor_at(herald.head()) as cursor");
  return (head as { cursor: string }).cursor;
}

/** The cursor before the newest message of `channel`, if the log has one. */
export async function cursorBeforeLast(query: Query, channel: string): Promise<string | undefined> {
  const [last] = await query<{ cursor: string | null }>(
    "select herald.cursor_at(max(seq) - 1) as cursor from herald.log where channel = $1",
    [channel],
  );
  return last?.cursor ?? undefined;
}
