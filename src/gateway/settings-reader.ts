// Reads and checks settings that are given as text, such as environment variables.
import { HeraldError, messageOf } from "../core/errors.ts";
import type { Topic } from "../core/topics.ts";
import { parseAllowList, splitList } from "../protocol/topic-list.ts";

/** Each function of the reader throws `INVALID_OPTION` for a value that is not valid. */
export function settingsReader(values: object) {
  // Wrangler passes a TOML number, boolean or array on as it is, so the value may not be a string.
  const text = (name: string): string | undefined =>
    String((values as Record<string, unknown>)[name] ?? "").trim() || undefined;
  const fail = (name: string, advice: string): never => {
    throw new HeraldError("INVALID_OPTION", `The setting ${name} is not valid. ${advice}`);
  };
  const number = (name: string, fallback: number, min: number, max: number): number => {
    const value = Number(text(name)?.replaceAll("_", "") ?? fallback);
    return Number.isInteger(value) && value >= min && value <= max
      ? value
      : fail(name, `Use a whole number from ${min} to ${max}.`);
  };
  const among = <Value extends string>(name: string, value: string, values: readonly Value[]): Value =>
    values.find((known) => known.toLowerCase() === value.toLowerCase()) ??
    fail(name, `Use one of ${values.join(", ")}.`);
  const choice = <Value extends string>(name: string, values: readonly Value[]): Value | undefined => {
    const value = text(name);
    return value === undefined ? undefined : among(name, value, values);
  };
  const list = <Value>(name: string, parse: (entry: string, name: string) => Value): Value[] | undefined => {
    const entries = splitList(text(name) ?? "");
    return entries.length ? [...new Set(entries.map((entry) => parse(entry, name)))] : undefined;
  };
  const topics = (name: string, fallback: string): Topic[] => {
    const given = (values as Record<string, unknown>)[name];
    try {
      if (!Array.isArray(given)) return parseAllowList(text(name) ?? fallback);
      // An array in a program's options may hold a `{ pattern }`, which has no form as text.
      return parseAllowList(
        given.flatMap((entry) => (typeof entry === "object" ? [entry] : splitList(`${entry}`))),
      );
    } catch (error) {
      return fail(name, messageOf(error));
    }
  };
  const url = (value: string, name: string): URL =>
    URL.canParse(value) && /^[\w+.-]+:\/\/./.test(value)
      ? new URL(value)
      : fail(name, "Use a whole URL, with its scheme.");

  return { text, fail, number, among, choice, list, topics, url };
}

export type SettingsReader = ReturnType<typeof settingsReader>;
