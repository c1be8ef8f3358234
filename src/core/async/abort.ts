// Aborting with a reason. React Native's signals have no `reason` and no `throwIfAborted`, so portable code uses these.

/** Aborts `controller`, and makes sure that its signal carries `reason`. The first reason stays. */
export function abortWith(controller: AbortController, reason: unknown): void {
  const { signal } = controller;
  if (!("reason" in (signal as object))) Object.assign(signal, { reason });
  controller.abort(reason);
}

/** Why `signal` has aborted. */
export const reasonOf = (signal: AbortSignal): unknown =>
  signal.reason ?? Object.assign(new Error("The operation was aborted."), { name: "AbortError" });

export function throwIfAborted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw reasonOf(signal);
}

const hearers = new WeakMap<EventTarget, Set<() => void>>();

function tellHearers(event: Event): void {
  for (const hear of hearers.get(event.target as EventTarget) ?? []) hear();
}

/**
 * Calls `hear` when `signal` aborts, until the returned function is called. All who wait on one signal share one
 * listener, because Node 20 warns of a leak at the eleventh, and portable code cannot lift that limit.
 */
export function onAbort(signal: AbortSignal, hear: () => void): () => void {
  const waiting = hearers.get(signal) ?? new Set();
  hearers.set(signal, waiting.add(hear));
  signal.addEventListener("abort", tellHearers);
  return () => {
    waiting.delete(hear);
    if (!waiting.size) signal.removeEventListener("abort", tellHearers);
  };
}
