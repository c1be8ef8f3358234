// Channel names and patterns: checking them, comparing them, and finding the ones that match a channel.
import { HeraldError } from "./errors.ts";

/** A channel by name, or all that match a dotted pattern: `*` is one part, a final `>` is one or more. */
export type Topic = string | { readonly pattern: string };

/** The longest name or pattern in the log and at the edge. Plain LISTEN allows less. */
export const MAX_CHANNEL_BYTES = 255;

/** The channel on which `herald.recheck` reaches gateways. No pattern matches it, and no client may have it. */
export const RECHECK_CHANNEL = "herald.recheck";

/** Begins the channel that carries a room's members. No pattern matches one, so only that room's clients hear it. */
export const ROOM_PREFIX = "herald.room.";

const isReserved = (channel: string): boolean =>
  channel === RECHECK_CHANNEL || channel.startsWith(ROOM_PREFIX);

const encoder = new TextEncoder();

/** The size of `text` in UTF-8. */
export const byteLength = (text: string): number => encoder.encode(text).length;

/** Whether `text` fits in `maxBytes` of UTF-8, without encoding it when it plainly does. */
export const fitsBytes = (text: string, maxBytes: number): boolean =>
  text.length * 3 <= maxBytes || byteLength(text) <= maxBytes;

/** Whether Postgres can store `text` unchanged: it has no NUL and no half of a surrogate pair. */
export const isStorable = (text: string): boolean => !/[\0\p{Cs}]/u.test(text);

/** The name or the pattern, as written. */
export const topicText = (topic: Topic): string => (typeof topic === "string" ? topic : topic.pattern);

/** A string that is equal for equal topics. No name holds a NUL, so a name and a pattern never share one. */
export const topicKey = (topic: Topic): string => (typeof topic === "string" ? topic : `\0${topic.pattern}`);

/** Reads an entry of a settings list or a token's claim, where a `*` or final `>` part makes a pattern. */
export const parseTopic = (text: string): Topic =>
  /(^|\.)(\*(\.|$)|>$)/.test(text) ? { pattern: text } : text;

/**
 * Reads each `{column}` part of a watch's channel as `*`, so that `orders.{tenant_id}` stands for every tenant.
 * Never apply it to a token's grants, where a template that was left unfilled must grant nothing.
 */
export const withWildcards = (text: string): string => text.replace(/(^|\.)\{[^{}]+\}(?=\.|$)/g, "$1*");

/** A copy of `topic` in which a pattern's `{column}` parts are `*`. A name is always taken literally. */
export const normalTopic = (topic: Topic): Topic =>
  typeof topic === "string" ? topic : { pattern: withWildcards(topic.pattern) };

/** Throws `INVALID_CHANNEL` unless `topic` is a usable name or pattern. */
export function checkTopic(topic: unknown, maxBytes: number = MAX_CHANNEL_BYTES): asserts topic is Topic {
  const text = typeof topic === "string" ? topic : (topic as { pattern?: unknown } | null)?.pattern;
  let rule: string | undefined;
  if (typeof text !== "string" || !text) rule = "a name or { pattern } that is not empty";
  else if (!isStorable(text)) rule = "valid Unicode with no NUL";
  else if (!fitsBytes(text, maxBytes)) rule = `at most ${maxBytes} bytes`;
  else if (text !== topic && /(^|\.)(\.|$)|[^.][*>]|\*[^.]|>./s.test(text)) {
    rule = 'dotted parts, with "*" only as a whole part and ">" only as the last';
  }
  if (rule) {
    const shown = JSON.stringify(String(text).slice(0, 80));
    throw new HeraldError("INVALID_CHANNEL", `Channel ${shown} is not valid. Use ${rule}.`);
  }
}

/** Whether every channel that `topic` stands for is also one that `grant` stands for. */
export function covers(grant: Topic, topic: Topic): boolean {
  if (typeof grant === "string")
    return grant === topicText(topic) && (grant === topic || !/[*>]/.test(grant));
  if (typeof topic === "string" && isReserved(topic)) return false;
  const granted = grant.pattern.split(".");
  const asked = topicText(topic).split(".");
  for (const [index, part] of granted.entries()) {
    const other = asked[index];
    if (other === undefined) return false;
    if (part === ">") return true;
    if (part === "*" ? other === ">" && typeof topic !== "string" : part !== other) return false;
  }
  return granted.length === asked.length;
}

interface Branch<Value> {
  readonly parts: Map<string, Branch<Value>>;
  value?: Value;
}

/** A map keyed by topic, whose `match` costs the depth of the channel's name and not the number of topics. */
export class TopicMap<Value> {
  readonly #values = new Map<string, Value>();
  readonly #patterns: Branch<Value> = { parts: new Map() };

  get size(): number {
    return this.#values.size;
  }

  get hasPatterns(): boolean {
    return this.#patterns.parts.size > 0;
  }

  values(): IterableIterator<Value> {
    return this.#values.values();
  }

  get(topic: Topic): Value | undefined {
    return this.#values.get(topicKey(topic));
  }

  set(topic: Topic, value: Value): void {
    this.#values.set(topicKey(topic), value);
    if (typeof topic !== "string") place(this.#patterns, topic.pattern.split("."), value);
  }

  delete(topic: Topic): void {
    this.#values.delete(topicKey(topic));
    if (typeof topic !== "string") place(this.#patterns, topic.pattern.split("."), undefined);
  }

  /** The values of the name `channel` and of every pattern that matches it. */
  match(channel: string): Value[] {
    const named = this.#values.get(channel);
    const found = named === undefined ? [] : [named];
    if (this.hasPatterns && !isReserved(channel)) collect(this.#patterns, channel.split("."), 0, found);
    return found;
  }
}

/** Sets or clears the value at the end of `path`, and prunes the branches that this leaves bare. */
function place<Value>(branch: Branch<Value>, [part, ...rest]: string[], value: Value | undefined): void {
  if (part === undefined) {
    branch.value = value;
    return;
  }
  const next: Branch<Value> = branch.parts.get(part) ?? { parts: new Map() };
  branch.parts.set(part, next);
  place(next, rest, value);
  if (next.value === undefined && !next.parts.size) branch.parts.delete(part);
}

function collect<Value>(
  branch: Branch<Value> | undefined,
  parts: string[],
  depth: number,
  found: Value[],
): void {
  if (!branch) return;
  const part = parts[depth];
  const value = part === undefined ? branch.value : branch.parts.get(">")?.value;
  if (value !== undefined) found.push(value);
  if (part === undefined) return;
  // A channel may have "*" or ">" as a plain part, which must not walk the wildcard's branch twice.
  if (part !== "*" && part !== ">") collect(branch.parts.get(part), parts, depth + 1, found);
  collect(branch.parts.get("*"), parts, depth + 1, found);
}
