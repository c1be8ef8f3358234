// A reload says that changes on the channels of a watch's template may have gone unreported. This finds whom it concerns.
import type { Topic } from "../core/topics.ts";

/** The channel of reloads, in the log and with NOTIFY. Their payload is the template, such as `orders.{1}`. */
export const RELOAD_CHANNEL = "herald.reload";

/** How often the shapes of watches are compared. */
const CHECK_MS = 1_000;
const MAX_CHECK_MS = 3_000;
/** A slow check is made less often, so that it takes no more than this share of the time. */
const CHECK_SHARE = 1 / 150;

/** The pause after a check of shapes that took `tookMs`. */
export const pauseAfterCheck = (tookMs: number): number =>
  Math.min(Math.max(tookMs / CHECK_SHARE, CHECK_MS), MAX_CHECK_MS);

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
