// One reference to a topic on a feed, for a server that must not end its clients' subscriptions over a passing fault.
import { after, type Timer } from "../async/time.ts";
import type { HeraldError } from "../errors.ts";
import type { Topic } from "../topics.ts";
import type { Feed } from "./feed.ts";
import type { Settled } from "./interest.ts";

const RETRY_LISTEN_MS = 1_000;

export class TopicHold {
  readonly topic: Topic;
  /** Whether the feed delivers the topic. */
  isLive = false;
  readonly #feed: Feed;
  readonly #settle: Settled;
  /** While this is set, a LISTEN has failed and the feed holds no reference. */
  #retry: Timer | undefined;

  /** `settled` hears that the topic is live or refused. `failed` hears of each LISTEN that will be tried again. */
  constructor(feed: Feed, topic: Topic, settled: Settled, failed: (error: HeraldError) => void) {
    this.topic = topic;
    this.#feed = feed;
    this.#settle = (error) => {
      this.isLive = !error;
      if (error?.code !== "CONNECTION_FAILED") return settled(error);
      failed(error);
      this.#retry = after(RETRY_LISTEN_MS, () => this.acquire());
    };
  }

  /** It may settle before this returns. */
  acquire(): void {
    this.#retry = undefined;
    this.#feed.acquire(this.topic, this.#settle);
  }

  /** Not for a topic that was refused, whose reference is gone already. */
  release(): void {
    if (this.#retry) clearTimeout(this.#retry);
    else this.#feed.release(this.topic, this.#settle);
  }
}
