// Puts values into a channel's name exactly as the SQL function herald.fill_channel does.
import { base64url } from "jose";
import { escapeChannelValue } from "../../core/escape-value.ts";
import { byteLength, fitsBytes } from "../../core/topics.ts";

const DIGEST_BYTES = 23;

const encoder = new TextEncoder();

/** The same as herald.digest: a short stand-in for `text` that no escaped value can equal. */
export async function digest(text: string): Promise<string> {
  const hash = await crypto.subtle.digest("SHA-256", encoder.encode(text));
  return `%#${base64url.encode(new Uint8Array(hash))}`.slice(0, DIGEST_BYTES);
}

/**
 * Puts `values` between `texts`. While the result is over `maxBytes`, its longest value is replaced by a digest. Gives
 * nothing if that is not enough.
 */
export async function fillChannel(
  texts: readonly string[],
  values: readonly string[],
  maxBytes: number,
): Promise<string | undefined> {
  const parts = values.map(escapeChannelValue);
  for (;;) {
    const channel = texts.map((text, index) => text + (parts[index] ?? "")).join("");
    if (fitsBytes(channel, maxBytes)) return channel;
    const sizes = parts.map(byteLength);
    const longest = sizes.indexOf(Math.max(...sizes));
    if ((sizes[longest] ?? 0) <= DIGEST_BYTES) return undefined;
    parts[longest] = await digest(parts[longest] as string);
  }
}
