// Tells a long-running command when to stop.

/** Aborts on Ctrl-C or SIGTERM, with the signal's name. A second one ends the process at once. */
export function stopSignal(): AbortSignal {
  const controller = new AbortController();
  const stop = (name: NodeJS.Signals): void => {
    if (controller.signal.aborted) process.exit(1);
    controller.abort(name);
  };
  process.on("SIGINT", stop).on("SIGTERM", stop);
  return controller.signal;
}
