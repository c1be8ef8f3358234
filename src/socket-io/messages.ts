// What servers tell each other, and its form as text.
import { type ClusterMessage, type ClusterResponse, MessageType } from "socket.io-adapter";
import type { Packet } from "./server-types.ts";

export type ServerMessage =
  /** `serial` lets the sender recognise a packet of its own. */
  | (ClusterMessage & { serial?: number })
  | ClusterResponse
  /** Names a place in the stream, at which a replay hands over to the live messages. */
  | { type: "mark"; nsp: string; id: string }
  /** A client has come back elsewhere. Whoever still holds its socket closes that, and so saves its session. */
  | { type: "release"; nsp: string; key: string }
  /** The sender had to drop messages here. */
  | { type: "lost" };

const EVENT_PACKET = 2;

/** The packet of a broadcast that a returning client is owed. An acknowledgement cannot move to another server. */
export function replayablePacket(message: ServerMessage): Packet | undefined {
  if (message.type !== MessageType.BROADCAST || message.data.requestId !== undefined) return undefined;
  const packet = message.data.packet as Packet;
  return packet.type === EVENT_PACKET && packet.id === undefined ? packet : undefined;
}

/** A client keeps the last argument of each event, and presents it when it returns. */
export const withOffset = (packet: Packet, offset: string): Packet => ({
  ...packet,
  data: [...packet.data, offset],
});

type Path = (string | number)[];
type Attachment = [path: Path, base64: string];
type Branch = Record<string | number, unknown>;

/** Gives `value` with null in place of each binary part, which it adds to `found`. It copies only what holds one. */
function detach(value: unknown, path: Path, found: Attachment[], converted = false): unknown {
  if (typeof value !== "object" || value === null) return value;
  if (value instanceof ArrayBuffer || ArrayBuffer.isView(value)) {
    const bytes = ArrayBuffer.isView(value)
      ? Buffer.from(value.buffer, value.byteOffset, value.byteLength)
      : Buffer.from(value);
    found.push([[...path], bytes.toString("base64")]);
    return null;
  }
  const { toJSON } = value as Branch;
  if (typeof toJSON === "function" && !converted) return detach(toJSON.call(value), path, found, true);
  let copy: Branch | undefined;
  for (const key of Array.isArray(value) ? value.keys() : Object.keys(value)) {
    const part = (value as Branch)[key];
    if (typeof part !== "object") continue;
    path.push(key);
    const detached = detach(part, path, found);
    path.pop();
    if (detached === part) continue;
    copy ??= (Array.isArray(value) ? [...value] : { ...value }) as Branch;
    copy[key] = detached;
  }
  return copy ?? value;
}

const escaped = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;

/**
 * Writes JSON in ASCII, which every database encoding stores and which can be cut anywhere. Binary parts stand beside
 * the value with their paths, so no data of a user's can be mistaken for one.
 */
export function encode(value: object): string {
  const attachments: Attachment[] = [];
  const plain = detach(value, [], attachments);
  return JSON.stringify([plain, ...attachments]).replace(/[\u0080-\uffff]/g, escaped);
}

/** Reads the results of `encode`, joined by commas. Binary parts become Buffers. It throws for any other text. */
export function decodeAll<Value>(text: string): Value[] {
  return (JSON.parse(`[${text}]`) as [Branch, ...Attachment[]][]).map(([value, ...attachments]) => {
    if (typeof value !== "object" || value === null) throw new TypeError("a message is not an object");
    for (const [path, base64] of attachments) {
      let branch = value;
      for (const [depth, key] of path.entries()) {
        if (!Object.hasOwn(branch, key)) throw new TypeError("an attachment has no place");
        if (depth < path.length - 1) branch = branch[key] as Branch;
        else branch[key] = Buffer.from(base64, "base64");
      }
    }
    return value as Value;
  });
}
