// Encodes text as a WebSocket frame, once for all the sockets that are sent the same text.

const FINAL_TEXT_FRAME = 0x81;

interface Encoded {
  readonly text: string;
  readonly frame: Buffer;
}

/** A group's sockets are sent either of two texts, plain or packed, in any order. */
let latest: Encoded | undefined;
let previous: Encoded | undefined;

/** A server's frames are not masked, so the same bytes suit every socket. The caller must not change them. */
export function textFrame(text: string): Buffer {
  if (text === latest?.text) return latest.frame;
  if (text === previous?.text) return previous.frame;
  previous = latest;
  latest = { text, frame: encode(text) };
  return latest.frame;
}

/** RFC 6455, section 5.2: a length takes 7 bits, or the mark 126 and 16 bits, or the mark 127 and 64 bits. */
function encode(text: string): Buffer {
  const length = Buffer.byteLength(text);
  const start = length < 126 ? 2 : length < 65_536 ? 4 : 10;
  const frame = Buffer.allocUnsafe(start + length);
  frame[0] = FINAL_TEXT_FRAME;
  frame[1] = start === 2 ? length : start === 4 ? 126 : 127;
  if (start === 4) frame.writeUInt16BE(length, 2);
  if (start === 10) frame.writeBigUInt64BE(BigInt(length), 2);
  frame.write(text, start);
  return frame;
}
