// Finds whom a gap concerns, and what of it each reader may see.
import type { Entry, GapEntry } from "../core/driver.ts";
import { type Topic, topicKey } from "../core/topics.ts";

/**
 * A gap that is a reload names the template whose channels it concerns. That is of use to a Hub that follows many
 * topics through one pattern, and so cannot name them. No client is shown it.
 */
export interface TemplateGap extends GapEntry {
  readonly template?: string | undefined;
}

export const withoutTemplate = <Given extends Entry>(entry: Given): Given =>
  "template" in entry ? { ...entry, template: undefined } : entry;

/** One gap can name thousands of topics, and be shown to thousands of readers. */
const tests = new WeakMap<GapEntry, (topic: Topic) => boolean>();

function testOf(gap: TemplateGap): (topic: Topic) => boolean {
  const named = new Set(gap.topics?.map(topicKey));
  return gap.template ? concernedBy(gap.template) : (topic) => named.has(topicKey(topic));
}

/** `gap` for a reader of `topics` alone, since its other topics may be private. Gives nothing if it concerns none. */
export function gapFor(gap: TemplateGap, topics: readonly Topic[]): TemplateGap | undefined {
  if (!gap.topics && !gap.template) return gap;
  const concerns = tests.get(gap) ?? testOf(gap);
  tests.set(gap, concerns);
  const own = topics.filter(concerns);
  return own.length ? { ...gap, topics: own } : undefined;
}

/** Gives a test of whether a topic stands for any channel of `template`. */
export function concernedBy(template: string): (topic: Topic) => boolean {
  // A part holds at most one column, so it is either whole, or the text before and after that column.
  const parts = template.split(".").map((part) => part.split(/\{\d+\}/));
  // A name that would be too long is the template's start and a digest.
  const shortened = `${template.split("{")[0]}%#`;
  return (topic) => {
    const isName = typeof topic === "string";
    if (isName && topic.startsWith(shortened) && !topic.includes(".", shortened.length)) return true;
    const given = (isName ? topic : topic.pattern).split(".");
    for (const [index, [start = "", end]] of parts.entries()) {
      const part = given[index];
      if (part === undefined) return false;
      if (!isName && part === ">") return true;
      if (!isName && part === "*") continue;
      if (end === undefined ? part !== start : !(part.startsWith(start) && part.endsWith(end))) return false;
    }
    return given.length === parts.length;
  };
}
