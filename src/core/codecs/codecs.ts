// Turns values into payloads and back.
import { parseJson, writeJson } from "./json.ts";

/** A throw from `encode` makes `notify` fail with `INVALID_PAYLOAD`; one from `decode` is an `invalid` gap. */
export interface Codec<Data> {
  encode(data: Data): string;
  decode(payload: string): Data;
}

/** Writes JSON, reads JSON, and gives any other text as it is. An empty payload is `undefined`. */
export const defaultCodec: Codec<unknown> = {
  encode: (data) => (data === undefined ? "" : writeJson(data)),
  decode(payload) {
    try {
      return payload ? parseJson(payload) : undefined;
    } catch {
      return payload;
    }
  },
};

/** JSON and nothing else. `Data` is taken on trust: use a schema to have it checked. */
export const jsonCodec = <Data = unknown>(): Codec<Data> => ({
  encode: writeJson,
  decode: parseJson as (payload: string) => Data,
});

/** The payload as it is, even when it looks like JSON. */
export const textCodec = (): Codec<string> => ({ encode: (text) => text, decode: (payload) => payload });

/** Bytes as base64, which is what `encode(bytes, 'base64')` gives in SQL. */
export const bytesCodec = (): Codec<Uint8Array> => ({
  encode(bytes) {
    if (!(bytes instanceof Uint8Array)) throw new TypeError("this channel takes a Uint8Array");
    return btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""));
  },
  decode: (payload) => Uint8Array.from(atob(payload), (character) => character.charCodeAt(0)),
});
