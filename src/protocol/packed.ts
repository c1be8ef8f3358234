// The packed form of an `events` frame: its messages follow the JSON as plain text, each field after a NUL.
// Payloads then need no escaping, which spares a client about 40% of its reading time and a third of the bytes.
import type { MessageEntry } from "../core/driver.ts";
import type { ServerFrame } from "./client-frames.ts";

/** Gives nothing for a message with a NUL of its own, which Postgres cannot send but a user's driver could. */
export function pack({ channel, cursor, payload }: MessageEntry): string | undefined {
  return !cursor || `${channel}${cursor}${payload}`.includes("\0")
    ? undefined
    : `\0${channel}\0${cursor}\0${payload}`;
}

/** Reads a frame from a Gateway, packed or not. JSON never holds a bare NUL. */
export function parseServerFrame(text: string): ServerFrame {
  const fields = text.split("\0");
  const frame = JSON.parse(fields[0] as string);
  for (let at = 1; at < fields.length; ) {
    frame.events.push({
      type: "message",
      channel: fields[at++],
      cursor: fields[at++],
      payload: fields[at++],
      data: undefined,
    });
  }
  return frame;
}
