// Gives a piece of work a signal that does not outlive it.
import { onAbort } from "./abort.ts";

/**
 * Runs `work` with a signal that aborts with any of `causes`, and in any case once the work has ended. Unlike
 * `AbortSignal.any`, that leaves nothing behind on a cause that lasts for months.
 */
export async function withinAny<Result>(
  causes: readonly AbortSignal[],
  work: (signal: AbortSignal) => Promise<Result>,
): Promise<Result> {
  const scope = new AbortController();
  const abort = (): void => scope.abort(causes.find((cause) => cause.aborted)?.reason);
  const stops = causes.map((cause) => onAbort(cause, abort));
  if (causes.some((cause) => cause.aborted)) abort();
  try {
    return await work(scope.signal);
  } finally {
    for (const stop of stops) stop();
    abort();
  }
}
