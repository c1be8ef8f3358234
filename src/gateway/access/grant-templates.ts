// Grants that are made from a token's claims, by templates such as `orders.{app_metadata.tenant_id}`.
import { HeraldError } from "../../core/errors.ts";
import { checkTopic, isStorable, MAX_CHANNEL_BYTES, parseTopic, type Topic } from "../../core/topics.ts";
import { distinct } from "../../protocol/topic-list.ts";
import { fillChannel } from "./channel-values.ts";

/** What a token says about its holder. A number that JavaScript would round is given as a string of its digits. */
export type Claims = Readonly<Record<string, unknown>>;

export interface GrantTemplate {
  /** The paths of its claims, and the texts before, between and after them. */
  readonly paths: readonly string[];
  readonly texts: readonly string[];
}

/** A long value is shortened differently for NOTIFY than for the log, so a grant is made for each limit. */
const CHANNEL_LIMITS = [MAX_CHANNEL_BYTES, 63];
/** More than any socket can hold. It keeps two long arrays from being multiplied out. */
const MAX_COMBINATIONS = 4096;

/** Throws `INVALID_CHANNEL` for text that is no template. */
export function parseGrantTemplate(template: string): GrantTemplate {
  const pieces = template.split(/\{([^{}]*)\}/);
  const texts = pieces.filter((_, index) => index % 2 === 0);
  const paths = pieces.filter((_, index) => index % 2 === 1).map((path) => path.trim());
  let rule: string | undefined;
  if (/[{}]/.test(texts.join("")) || paths.includes(""))
    rule = "braces only around a claim, as in user.{sub}";
  else if (texts.slice(1, -1).some((text) => !text.includes(".")))
    rule = "a dot between two claims, or two users could share a channel by chance";
  if (rule)
    throw new HeraldError("INVALID_CHANNEL", `${JSON.stringify(template)} is no template. Use ${rule}.`);
  checkTopic(parseTopic(texts.join("_")));
  return { paths, texts };
}

/** A claim's own name may have dots, as Auth0's `https://example.com/teams` does, so the longest name is tried first. */
function claimAt(holder: unknown, path: string): unknown {
  if (typeof holder !== "object" || holder === null || Array.isArray(holder)) return undefined;
  for (let end = path.length; end > 0; end = path.lastIndexOf(".", end - 1)) {
    const name = path.slice(0, end);
    if (!Object.hasOwn(holder, name)) continue;
    const value = (holder as Claims)[name];
    return end === path.length ? value : claimAt(value, path.slice(end + 1));
  }
  return undefined;
}

/** The text that stands for a claim in a channel's name. Null, objects and numbers that may be rounded have none. */
export function claimText(value: unknown): string | undefined {
  if (typeof value === "string") return isStorable(value) ? value : undefined;
  const exact = typeof value === "boolean" || typeof value === "bigint" || Number.isSafeInteger(value);
  return exact ? String(value) : undefined;
}

/** Every way to give each of the template's claims one of its values, unless there are too many. */
function combinations({ paths }: GrantTemplate, claims: Claims): string[][] | undefined {
  const choices = paths.map((path) => [
    ...new Set([claimAt(claims, path)].flat().flatMap((value) => claimText(value) ?? [])),
  ]);
  const count = choices.reduce((product, values) => product * values.length, 1);
  if (count > MAX_COMBINATIONS) return undefined;
  if (!count) return [];
  return choices.reduce<string[][]>(
    (rows, values) => rows.flatMap((row) => values.map((value) => [...row, value])),
    [[]],
  );
}

/** Gives nothing for claims with more values than any socket could hold grants for. */
export async function grantsFromClaims(
  templates: readonly GrantTemplate[],
  claims: Claims,
): Promise<Topic[] | undefined> {
  const grants: Topic[] = [];
  for (const template of templates) {
    const rows = combinations(template, claims);
    if (!rows) return undefined;
    for (const values of rows) {
      for (const maxBytes of CHANNEL_LIMITS) {
        const text = await fillChannel(template.texts, values, maxBytes);
        if (text) grants.push(parseTopic(text));
      }
    }
  }
  return distinct(grants);
}
