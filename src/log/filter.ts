// Turns topics into the filter that the log's SQL takes, which sql/functions/20_log/40_filters.sql describes.
import type { Topic } from "../core/topics.ts";

export interface Filter {
  readonly names: string | null;
  readonly pattern: string | null;
  readonly tree: string | null;
}

export const EVERY_CHANNEL: Filter = { names: null, pattern: null, tree: null };

/** A regular expression is the faster match while it is short. Postgres is slow to compile a long one, or refuses it. */
const MAX_REGEX_LENGTH = 1_000;

const WILDCARDS = new Map([
  ["*", "[^.]*"],
  [">", ".*"],
]);

/** In Postgres, a backslash makes any character plain unless that is a letter or a digit. */
const toRegex = (part: string): string => WILDCARDS.get(part) ?? part.replace(/[!-/:-@[-`{-~]/g, "\\$&");

function toTree(patterns: readonly string[][]): string {
  const beginnings = new Map<string, boolean>();
  for (const parts of patterns) {
    let beginning = "";
    for (const part of parts) {
      beginning += `${part}.`;
      if (!beginnings.has(beginning)) beginnings.set(beginning, false);
    }
    beginnings.set(beginning, true);
  }
  return JSON.stringify(Object.fromEntries(beginnings));
}

export function toFilter(topics: Iterable<Topic>): Filter {
  const keys: string[] = [];
  const patterns: string[][] = [];
  for (const topic of topics) {
    if (typeof topic === "string") keys.push(`${JSON.stringify(topic)}:0`);
    else patterns.push(topic.pattern.split("."));
  }
  const names = `{${keys.join()}}`;
  const regex = patterns.map((parts) => parts.map(toRegex).join("\\.")).join("|");
  if (regex.length > MAX_REGEX_LENGTH) return { names, pattern: null, tree: toTree(patterns) };
  return { names, pattern: regex ? `^(?:${regex})$` : null, tree: null };
}
