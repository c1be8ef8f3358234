// Writes LISTEN and UNLISTEN statements, and finds the channel names that a database's encoding cannot hold.
import { HeraldError } from "../core/errors.ts";
import { type Topic, topicText } from "../core/topics.ts";
import { MAX_NOTIFY_CHANNEL_BYTES } from "./notify-limits.ts";
import type { Query } from "./sql-driver.ts";

export const statements = (verb: "listen" | "unlisten", topics: readonly Topic[]): string =>
  topics.map((topic) => `${verb} "${topicText(topic).replaceAll('"', '""')}"`).join(";");

/** The database's encoding, as Postgres names it. */
export async function readEncoding(query: Query): Promise<string> {
  const [row] = await query<{ encoding: string }>(
    "select pg_catalog.current_setting('server_encoding') as encoding",
  );
  return row?.encoding ?? "";
}

const UNTRANSLATABLE_CHARACTER = "22P05";

/**
 * Gives the error for a name that a database in `encoding` cannot listen on. Such a name would otherwise fail the
 * whole statement that it shares with other names, or be cut short without an error.
 */
export async function encodingRefusal(
  query: Query,
  encoding: string,
  name: string,
  maxBytes: number = MAX_NOTIFY_CHANNEL_BYTES,
): Promise<HeraldError | undefined> {
  if (/^\p{ASCII}*$/u.test(name)) return undefined;
  const refusal = (reason: string): HeraldError =>
    new HeraldError(
      "INVALID_CHANNEL",
      `Channel ${JSON.stringify(name)} ${reason} in this database's encoding, ${encoding}. Use another name.`,
    );
  try {
    const [size] = await query<{ bytes: number }>("select pg_catalog.octet_length($1::text) as bytes", [
      name,
    ]);
    if ((size?.bytes ?? 0) <= maxBytes) return undefined;
    return refusal(`is longer than ${maxBytes} bytes`);
  } catch (error) {
    if ((error as { code?: string }).code !== UNTRANSLATABLE_CHARACTER) throw error;
    return refusal("has a character that does not exist");
  }
}
