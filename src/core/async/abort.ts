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
