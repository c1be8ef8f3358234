// Compares two values of one column, by the column's type.
import type { ColumnTypes } from "../core/driver.ts";

/** A number as text, perhaps with the mark of `markNumbers`: its whole part, its fraction and its exponent. */
const DECIMAL = /^(?:\0#)?(-?\d+)\.?(\d*)(?:e([+-]\d{1,3}))?$/;

/** The order of the numbers that JSON has no digits for. The empty entry stands for all the others. */
const RANKS = ["-Infinity", "", "Infinity", "NaN"];

function compareAsIs<Value>(a: Value, b: Value): number {
  if (a < b) return -1;
  return a > b ? 1 : 0;
}

/** Either may be a string, because JavaScript would round it or JSON cannot hold it. */
function compareNumbers(a: unknown, b: unknown): number {
  if (typeof a === "number" && typeof b === "number") return a - b;
  const [x, y] = [DECIMAL.exec(`${a}`), DECIMAL.exec(`${b}`)];
  if (!x || !y) return RANKS.indexOf(x ? "" : `${a}`) - RANKS.indexOf(y ? "" : `${b}`);
  const shift = powerOf(x) - powerOf(y);
  return compareAsIs(digitsTimes(x, shift), digitsTimes(y, -shift));
}

/** The power of ten that the last digit stands for. */
const powerOf = ([, , fraction = "", exponent = "0"]: string[]): number => Number(exponent) - fraction.length;

/** All the digits as a whole number, with `zeros` more if that is positive. */
const digitsTimes = ([, whole, fraction]: string[], zeros: number): bigint =>
  BigInt(`${whole}${fraction}${"0".repeat(Math.max(zeros, 0))}`);

/** Numbers go by value, and all else by its JSON text, in which no other value starts as a number does. */
export const compareAsJson = (a: unknown, b: unknown): number =>
  typeof a === "number" && typeof b === "number" ? a - b : compareAsIs(JSON.stringify(a), JSON.stringify(b));

/** A string is taken for a number only if it is so long that JavaScript might have rounded it, or if it is marked. */
const looksLikeNumber = (value: unknown): boolean =>
  typeof value === "number" || (typeof value === "string" && /^\0|^.{16}/.test(value) && DECIMAL.test(value));

/** For rows whose types are not known: whatever looks like a number is one, and comes before all else. */
function compareByLooks(a: unknown, b: unknown): number {
  if (looksLikeNumber(a)) return looksLikeNumber(b) ? compareNumbers(a, b) : -1;
  return looksLikeNumber(b) ? 1 : compareAsIs(a, b);
}

/** Null is the greatest value, as in Postgres. Without `types`, as from an older gateway, the values' looks decide. */
export function valueComparer(column: string, types?: ColumnTypes): (a: unknown, b: unknown) => number {
  const type = types?.[column];
  let compare: (a: unknown, b: unknown) => number = types ? compareAsIs : compareByLooks;
  if (type === "number") compare = compareNumbers;
  else if (type === "json") compare = compareAsJson;
  else if (Array.isArray(type)) compare = (a, b) => type.indexOf(a) - type.indexOf(b);
  return (a, b) => (a === null || b === null ? Number(a === null) - Number(b === null) : compare(a, b));
}
