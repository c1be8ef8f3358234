// What a gateway needs from the runtime that hosts it: a socket for each client, and an upstream for messages.
import type { Topic } from "../core/topics.ts";
import type { Answer, Question } from "../protocol/bridge-frames.ts";
import type { VerifyToken } from "./access/tokens.ts";
import type { SessionState } from "./sessions/session.ts";
import type { GatewaySettings } from "./settings.ts";

/** One client's connection. No method may throw, even after the connection has closed. */
export interface SessionSocket {
  /** The bytes that were sent and that the network has not taken yet. It is 0 once the connection is gone. */
  readonly bufferedBytes: number;
  /** When the client last sent `ping`, which the host answers by itself, or 0. */
  readonly pingedAt: number;
  send(text: string): void;
  close(code?: number, reason?: string): void;
  /** Drops the connection and its unread bytes at once, on a host that can. */
  terminate?(): void;
  /** Called after each change of the session's state, for a host whose sockets can outlive its memory. */
  save?(state: SessionState): void;
}

/** Where messages come from. It reports back through the methods in the second half of `GatewayCore`. */
export interface Upstream {
  /**
   * Starts following `topics`, some of which it may follow already. It calls `refuse` for each topic that it cannot
   * follow, and then `confirmFollow`. Only one call is outstanding at a time, so subscriptions arrive in batches.
   */
  follow(topics: Topic[]): void;
  /** Stops following `topics`, and leaves them out of an outstanding `follow`. */
  drop(topics: Topic[]): void;
  /** Asks about the past. It never rejects: a failure, or an aborted `signal`, gives a failed answer. */
  ask(question: Question, signal: AbortSignal): Promise<Answer>;
}

export interface GatewayHost {
  readonly settings: GatewaySettings;
  readonly upstream: Upstream;
  readonly verifyToken: VerifyToken;
  /** A clock that runs while code does. With one, the pause after a round is its measured cost and not an estimate. */
  clockMs?(): number;
  /** Whether sockets that are sent the same text share one copy of it, which allows larger rounds. */
  readonly sharesFrames?: boolean;
  /** Called after each round of sending, when `GatewayCore.cursor` may have moved. */
  onSent?(): void;
  /** Called when the last session has closed. */
  onEmpty?(): void;
  /** Called when closed sockets with no `terminate` hold all the memory for sending. The host must drop them. */
  onExhausted?(): void;
}
