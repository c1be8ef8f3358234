// Serves many readers, each with its own topics and cursors, from one page of the log.
import { parseCursor, seqOf } from "../core/cursor.ts";
import { type Entry, isExpiry, type Page, type PageRequest } from "../core/driver.ts";
import { TopicMap } from "../core/topics.ts";
import type { Query } from "../drivers/sql-driver.ts";
import { PAGE_ENTRIES } from "../history/catch-up.ts";
import { gapFor } from "../protocol/gaps.ts";
import { distinct } from "../protocol/topic-list.ts";

interface Reader extends PageRequest {
  readonly until: string;
  readonly afterSeq: number;
  readonly untilSeq: number;
  readonly entries: Entry[];
  page?: Page;
}

/**
 * Gives a page for each request that it could serve, and the others must ask again. Every cursor is judged by the log, as
 * in a read of its own. `read` gives the page of one request.
 */
export async function readTogether(
  query: Query,
  read: (request: PageRequest) => Promise<Page>,
  requests: readonly PageRequest[],
): Promise<(Page | undefined)[]> {
  const readers = requests.map((request): Reader => {
    const [after, until] = [request.after, request.until].map(
      (cursor) => (parseCursor(cursor) && cursor) || "",
    ) as [string, string];
    return { ...request, after, until, afterSeq: seqOf(after), untilSeq: seqOf(until), entries: [] };
  });
  const kept = await keptCursors(query, readers);
  const isInLog = (reader: Reader): boolean =>
    kept.has(reader.after) && kept.has(reader.until) && reader.afterSeq < reader.untilSeq;
  await placeStrays(
    query,
    readers.filter((reader) => !isInLog(reader)),
  );
  const inLog = readers.filter(isInLog);
  await sharePage(read, inLog);
  // A reader who is far behind may have filled the page before it reached the first one, whose turn this is.
  const [first] = inLog;
  if (first && !first.page)
    await sharePage(
      read,
      inLog.filter(({ afterSeq }) => afterSeq >= first.afterSeq),
    );
  return readers.map(({ page }) => page);
}

/** Those of the readers' cursors that name a place in the log as it is now. */
async function keptCursors(query: Query, readers: readonly Reader[]): Promise<Set<string>> {
  const cursors = new Set(readers.flatMap(({ after, until }) => [after, until]));
  const rows = await query<{ kept: string }>(
    `select kept from unnest(string_to_array($1::text, ' ')) as kept
     where herald.place_of(kept) is not null`,
    [[...cursors].join(" ")],
  );
  return new Set(rows.map(({ kept }) => kept));
}

/** Where a read would bring no message from its cursor on, its first row is the whole answer: a gap, or where to wait. */
async function placeStrays(query: Query, strays: readonly Reader[]): Promise<void> {
  if (!strays.length) return;
  const endsOf = ({ after, until }: Reader): string => `${after},${until}`;
  const rows = await query<{ ends: string; kind: string; cursor: string }>(
    `select ends, kind, cursor from unnest(string_to_array($1::text, ' ')) as ends, lateral (
       select * from herald.read(split_part(ends, ',', 1), '{}', null, 1, until => split_part(ends, ',', 2)) limit 1
     ) as first_row`,
    [[...new Set(strays.map(endsOf))].join(" ")],
  );
  const firstRows = new Map(rows.map((row) => [row.ends, row]));
  for (const stray of strays) {
    const { kind, cursor = "" } = firstRows.get(endsOf(stray)) ?? {};
    const entries: Entry[] =
      kind === "expired" ? [{ type: "gap", reason: "expired", cursor, topics: stray.topics }] : [];
    // Any other row means that the log has changed since the cursors were judged.
    if (entries.length || cursor === stray.after)
      stray.page = { entries, cursor, more: cursor !== stray.until };
  }
}

async function sharePage(
  read: (request: PageRequest) => Promise<Page>,
  readers: readonly Reader[],
): Promise<void> {
  if (!readers.length) return;
  const { after } = readers.reduce((best, reader) => (reader.afterSeq < best.afterSeq ? reader : best));
  const { until } = readers.reduce((best, reader) => (reader.untilSeq > best.untilSeq ? reader : best));
  const page = await read({
    topics: distinct(readers.flatMap(({ topics }) => topics)),
    after,
    until,
    limit: PAGE_ENTRIES,
  });
  // The log has just checked the outermost cursors again. While it has both, it has the same history between them.
  if (page.cursor === after || page.entries.some(isExpiry)) return;

  const byTopic = new TopicMap<Reader[]>();
  for (const reader of readers) {
    for (const topic of reader.topics) {
      if (!byTopic.get(topic)?.push(reader)) byTopic.set(topic, [reader]);
    }
  }
  for (const entry of page.entries) {
    const seq = seqOf(entry.cursor);
    const concerned = entry.type === "message" ? byTopic.match(entry.channel).flat() : readers;
    for (const { afterSeq, untilSeq, topics, entries } of concerned) {
      if (seq <= afterSeq || seq > untilSeq || entries.at(-1) === entry) continue;
      const share = entry.type === "gap" ? gapFor(entry, topics) : entry;
      if (share) entries.push(share);
    }
  }
  const endSeq = seqOf(page.cursor);
  for (const reader of readers) {
    const more = endSeq < reader.untilSeq;
    if (endSeq > reader.afterSeq)
      reader.page = { entries: reader.entries, cursor: more ? page.cursor : reader.until, more };
  }
}
