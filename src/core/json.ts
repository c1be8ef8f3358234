// JSON that never rounds a number: one that JavaScript cannot hold is read as a string of its digits.

// Fifteen digits and a two-digit exponent always fit, so text with neither of these needs no closer look.
// Two expressions with no counted repeats let V8 skip ahead, which is four times as fast as one.
const LONG_DIGITS = new RegExp("[\\d.]".repeat(16));
const LONG_EXPONENT = /\d[eE][+-]?\d\d\d/;
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

const significantDigits = (number: string): string | undefined =>
  /[1-9](.*[1-9])?/.exec(number.replace(/e.*|\D/gi, ""))?.[0];

function rounds(token: string): boolean {
  const value = Number(token);
  return (
    significantDigits(token) !== significantDigits(String(value)) ||
    (/^-?\d+$/.test(token) && BigInt(token) !== BigInt(value))
  );
}

/** As `JSON.parse`, and it throws for the same texts. */
export function parseJson(text: string): unknown {
  const value: unknown = JSON.parse(text);
  if (!LONG_DIGITS.test(text) && !LONG_EXPONENT.test(text)) return value;
  const exact = text.replace(STRING_OR_NUMBER, (token) =>
    token[0] !== '"' && rounds(token) ? `"${token}"` : token,
  );
  return exact.length === text.length ? value : JSON.parse(exact);
}

/** As `JSON.stringify`, but a bigint becomes a string, and a value that JSON has no form for throws. */
export function writeJson(value: unknown): string {
  let text: string | undefined;
  try {
    text = JSON.stringify(value);
  } catch {
    text = JSON.stringify(value, (_, part) => (typeof part === "bigint" ? String(part) : part));
  }
  if (text === undefined) throw new TypeError(`JSON has no ${typeof value}`);
  return text;
}
