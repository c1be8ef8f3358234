// The elected reader's regular check that no watched table has changed in a way that its triggers cannot see.
import { sleep } from "../core/async/time.ts";
import { pauseAfterCheck } from "../drivers/reloads.ts";
import type { Query } from "../drivers/sql-driver.ts";

/** How many watches are compiled between two checks, so that a restore of hundreds does not put the next check off. */
const MAX_COMPILED = 20;

interface Check {
  snapshot: string | null;
  outdated: boolean;
}

/** Runs until `signal` aborts. sql/functions/40_watches/70_keeping_up.sql does the work. */
export async function checkWatches(query: Query, signal: AbortSignal): Promise<void> {
  let check: Check = { snapshot: null, outdated: false };
  while (!signal.aborted) {
    const startedAt = performance.now();
    [check] = (await query<Check>("select * from herald.check_watches($1)", [check.snapshot])) as [Check];
    const pauseMs = pauseAfterCheck(performance.now() - startedAt);
    for (let left = check.outdated ? MAX_COMPILED : 0; left && !signal.aborted; left--) {
      const [step] = await query<{ more: boolean }>("select herald.compile_outdated_watch() as more");
      if (!step?.more) break;
    }
    await sleep(pauseMs, signal);
  }
}
