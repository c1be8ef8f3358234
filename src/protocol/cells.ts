// What the Worker, the bridge and the client all know of cells, each of which is a Hub with its own Gateways.
import { parseCursor } from "../core/cursor.ts";

export const MAX_CELLS = 64;

/** The Worker's answer to a plain request for `/bridge` gives the number of cells in this header. */
export const CELLS_HEADER = "Herald-Cells";

/** Names a Hub's own numbering of NOTIFY messages. The name of cell 0's has no suffix. */
export const newHubLog = (cell: number): string =>
  `h${crypto.randomUUID().slice(-10)}${cell ? `-${cell}` : ""}`;

/** The cell whose Hub gave out `cursor`. A cursor of the log is good in every cell, and names none. */
export function cellOfCursor(cursor: string): number | undefined {
  const found = /^h[\da-f]{10}(?:-(\d{1,2}))?$/.exec(parseCursor(cursor)?.log ?? "");
  return found ? Number(found[1] ?? 0) : undefined;
}
