// The frames on the link that a Gateway dials to the Hub. During a deploy the two ends can be of different releases.
import type { Entry } from "../src/core/driver.ts";
import type { ErrorCode } from "../src/core/errors.ts";
import type { Topic } from "../src/core/topics.ts";
import type { Answer, QuestionFrame } from "../src/protocol/bridge-frames.ts";
import type { SignalsFrame } from "../src/protocol/rooms.ts";

/**
 * A link speaks the lower of its two ends' versions, and an end that names none speaks 1. Version 2 adds `welcome`,
 * wide links, and questions that the Hub passes on to its source. Version 3 adds signals, and templates in gaps.
 */
export const LINK_VERSION = 3;

export type UpFrame =
  /**
   * First on every link: the Gateway has everything on `topics` up to `cursor`, and wants nothing else. With `wide` it
   * asks for everything that the Hub has, and says how many bytes of the past it has room for.
   */
  | {
      type: "hello";
      version?: number;
      name: string;
      cursor: string | undefined;
      topics: Topic[];
      wide?: number | undefined;
    }
  /** Adds topics. One is outstanding at a time, so a storm of subscriptions reaches the Hub in batches. */
  | { type: "sync"; topics: Topic[] }
  | { type: "drop"; topics: Topic[] }
  /** On a wide link, a `read` that names no topics is for everything that the link carries. */
  | QuestionFrame
  | SignalsFrame
  /** The Gateway has sent this much more of the `events` text on to its clients. */
  | { type: "credit"; bytes: number }
  /** Asks to end the link and be woken. An `empty` Gateway has no sockets, and is forgotten. */
  | { type: "park"; empty: boolean };

/** For each topic, the position after which a wide link, and a read of everything, have all of its messages. */
export type WholeSince = [Topic, number][];

/** The Hub's consent to a wide link. */
export interface Widening {
  /** For the topics of the `hello`. */
  readonly since: WholeSince;
  /** The oldest cursor of the Hub's window from which the rest fits the Gateway's room. */
  readonly start: string | undefined;
}

export type DownFrame =
  /** First on a link of version 2 or later. A Hub of version 1 begins with `status`. */
  | { type: "welcome"; version: number; wide?: Widening | undefined }
  | { type: "events"; events: readonly Entry[]; cursor: string }
  /** Postgres listens on the topics of the `sync`, and the link carries them from `cursor` on. */
  | { type: "synced"; cursor: string | undefined; durable: boolean; since?: WholeSince | undefined }
  | { type: "refused"; topic: Topic; code: ErrorCode }
  | ({ type: "answer"; id: number } & Answer)
  | SignalsFrame
  | { type: "status"; up: boolean }
  /** The last frame. From here on the Hub wakes the Gateway when there is news. */
  | { type: "parked"; cursor: string | undefined };

/** The Hub closes a link with this code to have the Gateway dial again and name its topics afresh. It is no fault. */
export const RENEW = 4000;

/** How much `events` text may be on its way to a Gateway. The rest waits in the window, and costs nothing. */
export const LINK_CREDIT_BYTES = 1024 * 1024;
