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

/** What the JSON of a packed frame says about its messages. It stands there so that each keeps its three fields. */
export interface PackedHead {
  /** Each message's id, in order. Empty with NOTIFY. */
  readonly ids: (string | null)[];
  /** The indexes of the messages whose transactions continue. */
  readonly continues: number[];
}

/** Notes in `head` what `pack` leaves out of the frame's message at `index`. */
export function addToHead(head: PackedHead, index: number, { id, continues }: MessageEntry): void {
  if (id) head.ids[index] = id;
  if (continues) head.continues.push(index);
}

/** The whole frame, from the joined results of `pack`. */
export function packedFrame(cursor: string | undefined, head: PackedHead, packed: string): string {
  return JSON.stringify({ type: "events", events: [], cursor, ...(head.ids.length ? head : {}) }) + packed;
}

/** Reads a frame from a Gateway, packed or not. JSON never holds a bare NUL. Throws a `SyntaxError` for any other text. */
export function parseServerFrame(text: string): ServerFrame {
  const fields = text.split("\0");
  const { ids, continues = [], ...frame } = JSON.parse(fields[0] as string) ?? {};
  const count = (fields.length - 1) / 3;
  const isIndex = (index: number): boolean => Number.isInteger(index) && index >= 0 && index < count;
  const wellFormed = count
    ? count % 1 === 0 && frame.type === "events" && Array.isArray(frame.events) && !frame.events.length
    : typeof frame.type === "string";
  if (!wellFormed || !Array.isArray(continues) || !continues.every(isIndex))
    throw new SyntaxError("This is not a frame of pgherald's protocol.");
  // A dispatcher keeps a channel's last message, and in V8 a slice keeps its whole frame alive. Joining makes a copy.
  if (count > 1) fields.push(...fields.splice(-3).map((field) => ` ${field}`.slice(1)));
  for (let at = 1; at < fields.length; ) {
    const id = ids?.[frame.events.length] ?? undefined;
    frame.events.push({
      type: "message",
      channel: fields[at++],
      cursor: fields[at++],
      payload: fields[at++],
      id,
      data: undefined,
    });
  }
  for (const index of continues) frame.events[index].continues = true;
  return frame;
}
