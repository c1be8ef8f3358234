// Follows the channel on which herald.recheck travels, and finds the rechecks in the stream.
import type { Entry } from "../../core/driver.ts";
import { RECHECK_CHANNEL } from "../../core/topics.ts";

/** `wanted` waits for the next `Upstream.follow`, and `asked` for its confirmation. */
type Phase = "off" | "wanted" | "asked" | "on";

/** The digests of the subjects in a recheck's payload. Any other payload stands for everyone. */
function subjectsIn(payload: string): unknown[] | undefined {
  try {
    const subjects: unknown = JSON.parse(payload);
    return Array.isArray(subjects) ? subjects : undefined;
  } catch {
    return undefined;
  }
}

/** The channel is followed only once a rule has said yes, so that a gateway without rules pays nothing for them. */
export class RecheckStream {
  phase: Phase = "off";

  /** Whether the channel belongs in the next `Upstream.follow`. A cancelled one leaves it `asked`. */
  get isAwaited(): boolean {
    return this.phase === "wanted" || this.phase === "asked";
  }

  /** Whose rights `entries` put in doubt, if anyone's. A gap may hide a recheck, and so stands for everyone. */
  subjectsToRecheck(entries: readonly Entry[]): Set<unknown> | "everyone" | undefined {
    if (this.phase === "off") return undefined;
    let toRecheck: Set<unknown> | undefined;
    for (const entry of entries) {
      if (entry.type === "gap") {
        if (entry.topics?.includes(RECHECK_CHANNEL) !== false) return "everyone";
      } else if (entry.channel === RECHECK_CHANNEL) {
        const subjects = subjectsIn(entry.payload);
        if (!subjects) return "everyone";
        toRecheck ??= new Set();
        for (const subject of subjects) toRecheck.add(subject);
      }
    }
    return toRecheck;
  }
}
