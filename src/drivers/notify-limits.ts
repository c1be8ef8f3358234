// What plain NOTIFY can carry.
import { HeraldError } from "../core/errors.ts";
import { byteLength, fitsBytes } from "../core/topics.ts";

export const MAX_NOTIFY_CHANNEL_BYTES = 63;
export const MAX_NOTIFY_PAYLOAD_BYTES = 7_999;

export function checkNotifyPayload(
  channel: string,
  payload: string,
  maxBytes = MAX_NOTIFY_PAYLOAD_BYTES,
): void {
  if (fitsBytes(payload, maxBytes)) return;
  throw new HeraldError(
    "PAYLOAD_TOO_LARGE",
    `A payload for ${JSON.stringify(channel)} has ${byteLength(payload)} bytes, and the limit is ${maxBytes}. ` +
      "Send a key and load the rest, or use durable mode ({ durable: true }), which allows larger payloads.",
  );
}
