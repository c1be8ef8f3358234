// The simulation that is running, for the stand-ins of globals and modules, which are given no arguments of ours.
import type { Network } from "./network.ts";
import type { Scheduler } from "./scheduler.ts";

interface Running {
  scheduler: Scheduler;
  network: Network;
  /** Answers the global `fetch`, in the process that calls it. */
  fetch(request: Request): Promise<Response>;
  /** Hears what a process writes to the console. */
  log(...values: unknown[]): void;
  /** Whether each frame and each statement is logged too. */
  logsWire?: boolean | undefined;
}

export const running = {} as Running;
