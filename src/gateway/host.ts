// What a gateway needs from the runtime that hosts it: an upstream for messages, besides each session's socket.
import type { Topic } from "../core/topics.ts";
import type { Answer, Question } from "../protocol/bridge-frames.ts";
import type { Signal } from "../protocol/rooms.ts";
import type { RefusalStore } from "./access/refusal-record.ts";
import type { VerifyToken } from "./access/tokens.ts";
import type { GatewaySettings } from "./settings.ts";

/** Where messages come from. It reports back through the methods in the second half of `GatewayCore`. */
export interface Upstream {
  /**
   * Starts following `topics`, some of which it may follow already. It calls `refuse` for each topic that it cannot
   * follow, and then `confirmFollow`. Only one call is outstanding at a time, so subscriptions arrive in batches.
   */
  follow(topics: Topic[]): void;
  /** Stops following `topics`, and leaves them out of an outstanding `follow`. */
  drop(topics: Topic[]): void;
  /** Asks about the past. It never rejects: a failure, or an aborted `signal`, gives a failed answer. `asker` is charged for it. */
  ask(question: Question, signal: AbortSignal, asker?: string): Promise<Answer>;
  /** Passes signals on to other gateways, or drops them. Theirs come to `GatewayCore.rooms.signals`. */
  signal?(signals: readonly Signal[]): void;
}

export interface GatewayHost {
  readonly settings: GatewaySettings;
  readonly upstream: Upstream;
  readonly verifyToken: VerifyToken;
  /** A clock that runs while code does. With one, the pause after a round is its measured cost and not an estimate. */
  clockMs?(): number;
  /** Whether sockets that are sent the same text share one copy of it, which allows larger rounds. */
  readonly sharesFrames?: boolean;
  /** A host that sleeps calls `Rooms.renewLease` this often. Default: the gateway keeps a timer while it has members. */
  readonly renewsLeaseMs?: number;
  /** Default: the record of refusals is only in memory. */
  readonly refusalStore?: RefusalStore | undefined;
  /** Called when the state has got a lease. A host that stores it lets the next gateway end its members sooner. */
  onLease?(): void;
  /** Called after each round of sending, when `GatewayCore.cursor` may have moved. */
  onSent?(): void;
  /** Called when the last session has closed. */
  onEmpty?(): void;
  /** Called when closed sockets with no `terminate` hold all the memory for sending. The host must drop them. */
  onExhausted?(): void;
}
