// Draws live rows as a table on a terminal.
import type { LiveRows } from "../../live/live-rows.ts";
import { paint, print, safe, tableLines } from "./terminal.ts";
import { counted } from "./wording.ts";

export type Row = Record<string, unknown>;

const MAX_CELL_CHARS = 40;
/** The title, the headings, the count of rows left out, and the cursor's own line. */
const OTHER_LINES = 4;
/** Goes home and clears, with wrapping off so that a wide row is cut at the terminal's edge. */
const BEGIN_SCREEN = "\x1b[H\x1b[J\x1b[?7l";
const END_SCREEN = "\x1b[?7h";

function cellOf(value: unknown): string {
  const text = value === null ? "" : safe(typeof value === "string" ? value : JSON.stringify(value));
  const chars = [...text.slice(0, 4 * MAX_CELL_CHARS)];
  return chars.length > MAX_CELL_CHARS ? `${chars.slice(0, MAX_CELL_CHARS - 1).join("")}…` : text;
}

/** A `live` table takes the place of the last one, and shows only the rows that fit on the screen. */
export function drawRows(
  channel: string,
  { rows, status }: LiveRows<Row>,
  { live }: { live: boolean },
): void {
  const shown = live ? rows.slice(0, Math.max((process.stdout.rows || 24) - OTHER_LINES, 1)) : rows;
  const columns = [...new Set(shown.flatMap(Object.keys))];
  const state = live ? `  ${paint(status === "live" ? "green" : "yellow", status)}` : "";
  const lines = [
    `${paint("cyan", channel)}  ${counted(rows.length, "row")}${state}`,
    ...(shown.length
      ? tableLines(
          columns,
          shown.map((row) => columns.map((column) => cellOf(row[column] ?? null))),
        )
      : []),
    ...(shown.length < rows.length
      ? [paint("dim", `and ${counted(rows.length - shown.length, "more row")}`)]
      : []),
  ].join("\n");
  print(live && process.env.TERM !== "dumb" ? BEGIN_SCREEN + lines + END_SCREEN : lines);
}
