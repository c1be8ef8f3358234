// A bundle is the messages that one server sends at once. This cuts it into payloads, and joins those again.
import { LRUCache } from "lru-cache";
import { decodeAll, type ServerMessage } from "./messages.ts";

export interface Bundle {
  readonly sender: string;
  /** Counts the sender's bundles. */
  readonly number: number;
  readonly messages: ServerMessage[];
}

/** The most that a server keeps of what it has not sent yet, and so the size of the largest message. */
export const MAX_UNSENT_BYTES: number = 64 * 1024 * 1024;

const HEADER = /^([\w-]+) (\d+) (\d+)\/(\d+) /;
const MAX_HEADER_BYTES = 64;

/** `text` is encoded messages, joined by commas. */
export function toPayloads(sender: string, number: number, text: string, maxBytes: number): string[] {
  const size = maxBytes - MAX_HEADER_BYTES;
  const count = Math.ceil(text.length / size);
  return Array.from(
    { length: count },
    (_, index) => `${sender} ${number} ${index + 1}/${count} ${text.slice(index * size, (index + 1) * size)}`,
  );
}

export class BundleJoiner {
  /** The parts so far, by bundle. Over NOTIFY, the rest of one may never come. */
  #begun: LRUCache<string, string[]> | undefined;

  /** Gives the bundle that `payload` completes, if any. It throws for a payload that is no part of a whole one. */
  add(payload: string): Bundle | undefined {
    const header = HEADER.exec(payload);
    if (!header) throw new TypeError("it has no header");
    const [{ length }, sender = "", number, part, count] = header;
    let text = payload.slice(length);
    if (count !== "1") {
      this.#begun ??= new LRUCache({ max: 32 });
      const key = `${sender} ${number}`;
      const parts = part === "1" ? [] : (this.#begun.get(key) ?? []);
      if (parts.push(text) !== Number(part)) throw new TypeError("an earlier part is missing");
      if (part !== count) return void this.#begun.set(key, parts);
      this.#begun.delete(key);
      text = parts.join("");
    }
    return { sender, number: Number(number), messages: decodeAll(text) };
  }
}
