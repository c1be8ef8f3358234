// The text of server-sent events. All data is written as JSON, which has no line ends, so it cannot forge a field.
import type { Entry } from "../../core/driver.ts";

/** A comment, which readers ignore. It keeps proxies from closing a quiet stream, and reveals a dead connection. */
export const KEEP_ALIVE = ":\n\n";

const idField = (cursor: string | undefined): string =>
  cursor && !/[\r\n\0]/.test(cursor) ? `id: ${cursor}\n` : "";

export const namedEvent = (name: string, data: object, cursor?: string): string =>
  `event: ${name}\n${idField(cursor)}data: ${JSON.stringify(data)}\n\n`;

/** Sets how long EventSource waits before it connects again. */
export const retryField = (ms: number): string => `retry: ${Math.round(ms)}\n`;

/** The events of `entries`. If the stream has come further than the last one, an `id` alone moves the reader to `cursor`. */
export function entryEvents(entries: readonly Entry[], cursor?: string): string {
  let text = "";
  for (const entry of entries) {
    if (entry.type === "gap") {
      text += namedEvent("gap", { reason: entry.reason, topics: entry.topics }, entry.cursor);
    } else {
      const data = JSON.stringify({ channel: entry.channel, payload: entry.payload });
      text += `${idField(entry.cursor)}data: ${data}\n\n`;
    }
  }
  return cursor && cursor !== entries.at(-1)?.cursor ? `${text}${idField(cursor)}\n` : text;
}
