// Keeps each row's numbers as Postgres wrote them, because Drizzle gives a numeric as that very text.
import { parseJson } from "../core/codecs/json.ts";
import { twins } from "../live/as-written.ts";
import type { Columns } from "../live/row-table.ts";
import { markNumbers } from "../live/written-numbers.ts";

/** Gives what `parseJson` does, so that keys and sorting work as ever. Where a number differs, it notes a twin with the digits. */
export function parseRows(text: string): unknown {
  const value = parseJson(text);
  const marked = markNumbers(text);
  if (marked !== text) pair(value, JSON.parse(marked));
  return value;
}

function pair(value: unknown, twin: unknown): void {
  if (!value || typeof value !== "object") return;
  twins.set(value, twin);
  for (const [key, part] of Object.entries(value)) pair(part, (twin as Columns)[key]);
}
