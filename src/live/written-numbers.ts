// JSON in which a number keeps the digits that Postgres wrote, such as the last zero of 12.50.
import { replaceNumbers } from "../core/codecs/json.ts";

/** Postgres has no NUL in text, so no string of a row begins like this. */
const MARK = "\0#";
const WRITTEN_MARK = /(?<!\\)"\\u0000#(-?\d[\d.eE+-]*)"/g;

/** Each number that JavaScript would write in another way becomes a marked string. `digitsOf` reads it. */
export const markNumbers = (text: string): string =>
  replaceNumbers(text, (digits) => (`${Number(digits)}` === digits ? digits : `"\\u0000#${digits}"`));

/** The reverse of `markNumbers`. */
export const unmarkNumbers = (text: string): string => text.replace(WRITTEN_MARK, "$1");

/** The text of a number, marked or not. Any other value has none. */
export function digitsOf(value: unknown): string | undefined {
  if (typeof value === "number") return `${value}`;
  return typeof value === "string" && value.startsWith(MARK) ? value.slice(MARK.length) : undefined;
}
