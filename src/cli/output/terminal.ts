// Writes data to stdout and notices to stderr, so that no one's text can act on a terminal.
import { once } from "node:events";

/** Control characters, line separators, and the marks that reorder text. */
const UNSAFE = /[\p{Cc}\u2028\u2029\u061c\u200e\u200f\u202a-\u202e\u2066-\u2069]/gu;
const SHORT_ESCAPES: Record<string, string> = { "\n": "\\n", "\r": "\\r", "\t": "\\t" };

/** Shows what a terminal would obey as a JSON escape, so JSON text stays the same JSON. */
export const safe = (text: string): string =>
  text.replace(
    UNSAFE,
    (char) => SHORT_ESCAPES[char] ?? `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );

/** `safe` for words of our own that have several lines, with someone else's among them. */
const safeLines = (text: string): string => text.split("\n").map(safe).join("\n");

/** One line of JSON. */
export const toJson = (value: unknown): string => safe(JSON.stringify(value));

const STYLES = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33, cyan: 36 };

type Style = keyof typeof STYLES;

const hasColours = (stream: NodeJS.WriteStream): boolean =>
  !!stream.isTTY && !process.env.NO_COLOR && process.env.TERM !== "dumb";

/** `text` made safe, and in `style` if `stream` is a terminal. */
export const paint = (style: Style, text: string, stream: NodeJS.WriteStream = process.stdout): string =>
  hasColours(stream) ? `\x1b[${STYLES[style]}m${safe(text)}\x1b[0m` : safe(text);

/** Writes a line of data, which the caller has made safe. */
export function print(line: string = ""): void {
  process.stdout.write(`${line}\n`);
}

/** Resolves when stdout can take more, or never will. */
export async function drained(signal: AbortSignal): Promise<void> {
  if (process.stdout.writableNeedDrain) await once(process.stdout, "drain", { signal }).catch(() => {});
}

/** Tells the user something that is not the command's data. */
export function notice(text: string): void {
  process.stderr.write(`${safeLines(text)}\n`);
}

export function printError(text: string): void {
  // An error may quote an argument, and a misplaced argument may be the database's URL.
  const shown = safeLines(text.replace(/(:\/\/[^\s:/@]*:)(?!password@)\S*@/g, "$1***@"));
  process.stderr.write(`${paint("red", "error:", process.stderr)} ${shown}\n`);
}

/** Rewrites the last line of a terminal. Empty text clears it. Does nothing in a pipe or a file. */
export function progress(text: string): void {
  if (process.stderr.isTTY && process.env.TERM !== "dumb") process.stderr.write(`\r\x1b[K${safe(text)}`);
}

export function tableLines(headings: string[], rows: (string | number)[][], indent: string = ""): string[] {
  const [head = [], ...body] = [headings, ...rows].map((row) => row.map((cell) => safe(String(cell))));
  const widths = head.map((heading, column) =>
    body.reduce((width, row) => Math.max(width, row[column]?.length ?? 0), heading.length),
  );
  const line = (row: string[]): string =>
    indent +
    row
      .map((cell, column) => cell.padEnd(widths[column] ?? 0))
      .join("  ")
      .trimEnd();
  return [paint("dim", line(head)), ...body.map(line)];
}

export function printTable(headings: string[], rows: (string | number)[][], indent: string = ""): void {
  for (const line of tableLines(headings, rows, indent)) print(line);
}
