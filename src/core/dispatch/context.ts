// What the subscriptions of one dispatcher share.
import type { GapReason } from "../events.ts";
import type { Feed } from "../feed/feed.ts";
import type { Middleware, SlowReader } from "../herald.ts";
import type { Topic } from "../topics.ts";
import type { Router } from "./router.ts";

export interface DispatcherContext {
  readonly feed: Feed;
  readonly router: Router;
  slowReader: SlowReader;
  bufferSize: number;
  gapOnReconnect: boolean;
  middleware: readonly Middleware[];
  closed: boolean;
  dropped: number;
  readonly gaps: Record<GapReason, number>;
  /** The handler calls and sends that `close` waits for. */
  busy: number;
  /** Ends one of them. */
  done(): void;
  /** Passes an error to `onError`. Never throws. */
  report(error: unknown): void;
  /** Throws unless the driver can listen on `topic`. */
  check(topic: Topic): void;
}
