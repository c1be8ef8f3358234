// Turns the answer to a request for rows into the frame that the client gets.
import type { RowsPage } from "../../core/driver.ts";
import { type Answer, refusal } from "../../protocol/bridge-frames.ts";
import type { ServerFrame } from "../../protocol/client-frames.ts";

export const NOT_HELD: Answer = refusal(
  "FORBIDDEN",
  "The socket does not hold this channel. Subscribe to it first.",
);

const TRY_AGAIN = { code: "CONNECTION_FAILED", message: "The rows could not be read. Try again." } as const;

/** The JSON of each page after its opening brace. It is written once, however many clients share the page. */
const written = new WeakMap<RowsPage, string>();

export function toRowsReply(id: number | undefined, { rows: page, refused }: Answer): ServerFrame | string {
  if (!page) return { type: "error", id, ...(refused ?? TRY_AGAIN) };
  const fields = written.get(page) ?? JSON.stringify(page).slice(1);
  written.set(page, fields);
  return `${JSON.stringify({ type: "rows", id }).slice(0, -1)},${fields}`;
}
