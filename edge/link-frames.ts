// The frames on the link that a Gateway dials to the Hub. Both ends are always of one deployment.
import type { Entry } from "../src/core/driver.ts";
import type { ErrorCode } from "../src/core/errors.ts";
import type { Topic } from "../src/core/topics.ts";
import type { Answer, Question } from "../src/protocol/bridge-frames.ts";

export type UpFrame =
  /** First on every link: the Gateway has everything on `topics` up to `cursor`, and wants nothing else. */
  | { type: "hello"; name: string; cursor: string | undefined; topics: Topic[] }
  /** Adds topics. One is outstanding at a time, so a storm of subscriptions reaches the Hub in batches. */
  | { type: "sync"; topics: Topic[] }
  | { type: "drop"; topics: Topic[] }
  | { type: "ask"; id: number; question: Question }
  /** This much more of the `events` text has been sent on. */
  | { type: "credit"; bytes: number }
  /** Asks to end the link and be woken. An `empty` Gateway has no sockets, and is forgotten. */
  | { type: "park"; empty: boolean };

export type DownFrame =
  | { type: "events"; events: readonly Entry[]; cursor: string }
  /** Postgres listens on the topics of the `sync`, and the link carries them from `cursor` on. */
  | { type: "synced"; cursor: string | undefined; durable: boolean }
  | { type: "refused"; topic: Topic; code: ErrorCode }
  | ({ type: "answer"; id: number } & Answer)
  /** The first one on a link says whether the Hub passes on questions that it does not answer itself. */
  | { type: "status"; up: boolean; passesOn?: boolean }
  /** The last frame. From here on the Hub wakes the Gateway when there is news. */
  | { type: "parked"; cursor: string | undefined };

/** How much `events` text may be on its way to a Gateway. The rest waits in the window, and costs nothing. */
export const LINK_CREDIT_BYTES = 1024 * 1024;
