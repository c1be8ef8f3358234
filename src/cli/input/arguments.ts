// The flags that several commands share, and the parsers of their values.
import { InvalidArgumentError, Option } from "commander";
import { messageOf } from "../../core/errors.ts";
import { parseAllowList, splitList } from "../../protocol/topic-list.ts";
import { UsageError } from "../failure.ts";
import { UNITS_MS } from "../output/wording.ts";

export const urlOption = (): Option =>
  new Option("--url <url>", "the database's URL (default: DATABASE_URL, the PG* variables, then .env)");

export const jsonOption = (): Option => new Option("--json", "print JSON");

export const edgeOption = (description: string): Option =>
  new Option("--edge <url>", description).argParser(parseEdge);

/** The end of a command's help. */
export const examples = (...lines: string[]): string =>
  `\nExamples:\n${lines.map((line) => `  ${line}`).join("\n")}`;

export const wholeNumber =
  (min: number, max: number = Number.MAX_SAFE_INTEGER) =>
  (text: string): number => {
    const value = /^\d+$/.test(text.trim()) ? Number(text) : Number.NaN;
    if (value >= min && value <= max) return value;
    const range = max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`;
    throw new InvalidArgumentError(`Use a whole number ${range}.`);
  };

/** Reads "90s", "15m", "1.5h" or "7d". A bare number is seconds. */
export function durationMs(text: string): number {
  const [, amount, unit = "s"] = /^(\d+(?:\.\d+)?) ?(ms|s|m|h|d)?$/.exec(text.trim().toLowerCase()) ?? [];
  const ms = Number(amount) * UNITS_MS[unit as keyof typeof UNITS_MS];
  if (ms >= 1 && Number.isSafeInteger(Math.round(ms))) return Math.round(ms);
  throw new InvalidArgumentError("Use a time such as 90s, 15m, 12h or 7d.");
}

/** Reads a comma-separated list. Giving the flag again adds to it. */
export function list(text: string, previous: string[] = []): string[] {
  const items = splitList(text);
  if (!items.length)
    throw new InvalidArgumentError("The list is empty. Give one or more values, separated by commas.");
  return [...new Set([...previous, ...items])];
}

/** A `list` of channel names, patterns and watches' templates. */
export function channelList(text: string, previous?: string[]): string[] {
  const channels = list(text, previous);
  try {
    parseAllowList(channels);
  } catch (error) {
    throw new InvalidArgumentError(messageOf(error));
  }
  return channels;
}

/**
 * Reads the address of a Worker, or of a gateway in Node, in any form that a user has at hand: http or ws, with or without the scheme, with or
 * without one of its routes. Gives the http(s) URL under which the routes are, ending in a slash.
 */
function parseEdge(text: string): URL {
  const given = text.trim();
  const scheme = /^(localhost|127\.|\[::1\])/.test(given) ? "http" : "https";
  const full = (given.includes("://") ? given : `${scheme}://${given}`).replace(/^ws/i, "http");
  const url = /^https?:/i.test(full) && URL.canParse(full) ? new URL(full) : undefined;
  // Commander's own error would repeat the value, which may be a database URL with its password.
  if (!url || url.username || url.password) {
    throw new UsageError(
      "--edge is not the URL of a Worker or a gateway. Write it as https://name.example.workers.dev or localhost:8787.",
    );
  }
  const base = url.pathname.replace(/(\/(ws|events|bridge|stats|metrics|health))?\/*$/, "/");
  return new URL(url.origin + base);
}
