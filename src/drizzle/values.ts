// Turns a value's JSON into what the pg driver would hand to Drizzle, and lets Drizzle's own column map that.
import { Column, is, type SQL } from "drizzle-orm";
import { digitsOf } from "../live/written-numbers.ts";

const AS_TEXT = /^(numeric|decimal|bigint|bigserial|int8)\b/i;
const AS_NUMBER = /^(real|double precision|float\d*)\b/i;
const TIMESTAMP = /^timestamp(tz)?\b/i;
/** The form that every browser can read. Other years go the way that Drizzle takes. */
const ISO_TIME = /^(?!00)\d{4}-\S+T[\d:.]+([+-]\d\d:\d\d)?$/;

export function columnValue(column: Column, json: unknown): unknown {
  if (json === null) return null;
  const { baseColumn } = column as { baseColumn?: Column };
  if (baseColumn) return (json as unknown[]).map((item) => columnValue(baseColumn, item));
  const time = column.columnType === "PgTimestamp" && ISO_TIME.exec(json as string);
  if (time) return new Date(time[1] ? time[0] : `${time[0]}Z`);
  return column.mapFromDriverValue(driverValue(column.getSQLType(), json));
}

/** An expression has no SQL type to go by, only what was given to its `mapWith`. */
export function expressionValue(expression: SQL, json: unknown): unknown {
  const { decoder } = expression as unknown as { decoder: { mapFromDriverValue(value: unknown): unknown } };
  if (is(decoder, Column)) return columnValue(decoder, json);
  const takesText = [String, BigInt].some((map) => map === decoder.mapFromDriverValue);
  return decoder.mapFromDriverValue((takesText && digitsOf(json)) || withNumbers(json));
}

function driverValue(type: string, json: unknown): unknown {
  if (json === null) return null;
  if (Array.isArray(json) && type.endsWith("]")) return json.map((item) => driverValue(type, item));
  if (AS_TEXT.test(type)) return digitsOf(json) ?? json;
  if (AS_NUMBER.test(type)) return Number(digitsOf(json) ?? json);
  if (TIMESTAMP.test(type)) return (json as string).replace("T", " ").replace(/([+-]\d\d):00( BC)?$/, "$1$2");
  if (/^bytea\b/i.test(type)) return bytesOf(json as string);
  return withNumbers(json);
}

/** As `JSON.parse` would have read it, which is what the driver does. */
function withNumbers(json: unknown): unknown {
  if (Array.isArray(json)) return json.map(withNumbers);
  if (json && typeof json === "object")
    return Object.fromEntries(Object.entries(json).map(([key, part]) => [key, withNumbers(part)]));
  const digits = typeof json === "string" && digitsOf(json);
  return digits ? Number(digits) : json;
}

/** A `Buffer` where there is one, as from the driver. */
function bytesOf(hex: string): Uint8Array {
  const bytes = Uint8Array.from(hex.slice(2).match(/../g) ?? [], (pair) => Number.parseInt(pair, 16));
  return (globalThis as { Buffer?: { from(bytes: Uint8Array): Uint8Array } }).Buffer?.from(bytes) ?? bytes;
}
