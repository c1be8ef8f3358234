// The options that say how a connection is kept alive, with their defaults.
import { checkNumber } from "./errors.ts";

export interface TimingOptions {
  /** How often a connection is pinged. Default: 5,000; in the browser client 15,000. */
  readonly heartbeatMs?: number | undefined;
  /** How long it may then stay silent before it counts as lost. Default: 5,000; in the browser client 10,000. */
  readonly heartbeatTimeoutMs?: number | undefined;
  /** How long one attempt to connect may take. Default: 10,000. */
  readonly connectTimeoutMs?: number | undefined;
  /** The first pause before a retry. It doubles, and is jittered down to half. Default: 100; in the browser client 1,000. */
  readonly minBackoffMs?: number | undefined;
  /** The longest pause before a retry. Default: 10,000. */
  readonly maxBackoffMs?: number | undefined;
}

export interface FeedOptions extends TimingOptions {
  /** How long a channel stays listened to after its last subscription has left. Default: 0. */
  readonly lingerMs?: number | undefined;
  /** Whether the first connection proves, from a second one, that notifications arrive. Default: true. */
  readonly probe?: boolean | undefined;
  /** Replaces the backoff: gives the pause before each retry, which is counted from 1. */
  readonly retryDelayMs?: ((retry: number) => number) | undefined;
}

export type Timing = Record<keyof TimingOptions, number>;

/** Fills in the defaults. Throws `INVALID_OPTION` for a duration that is not a positive number. */
export function resolveTiming(options: TimingOptions): Timing {
  const timing: Timing = {
    heartbeatMs: 5_000,
    heartbeatTimeoutMs: 5_000,
    connectTimeoutMs: 10_000,
    minBackoffMs: 100,
    maxBackoffMs: 10_000,
  };
  for (const name of Object.keys(timing) as (keyof Timing)[]) {
    checkNumber(name, options[name], 1);
    timing[name] = options[name] ?? timing[name];
  }
  return timing;
}
