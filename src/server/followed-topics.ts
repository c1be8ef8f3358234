// The topics that a gateway in Node holds on its feed: how many there may be, and how long they outlast their sessions.

import { after, type Timer } from "../core/async/time.ts";
import type { ErrorCode, HeraldError } from "../core/errors.ts";
import type { Feed } from "../core/feed/feed.ts";
import { RECHECK_CHANNEL, type Topic, topicKey } from "../core/topics.ts";

interface FollowedTopicsContext {
  readonly feed: Feed;
  /** Each kind of topic has a limit of its own, so that anonymous clients cannot crowd out the signed-in. */
  readonly limits: { readonly public: number; readonly private: number };
  /** How long a topic is still followed after its last session, for a client that is about to resume. */
  readonly lingerMs: number;
  isPublic(topic: Topic): boolean;
  /** Postgres has begun to deliver `topic`. */
  started(topic: Topic): void;
  /** `topic` is no longer followed. With a `code`, that is because it was refused. */
  ended(topic: Topic, code?: ErrorCode): void;
  error(error: unknown): void;
}

interface Followed {
  readonly topic: Topic;
  readonly quota: Quota;
  readonly settled: (error?: HeraldError) => void;
  live: boolean;
  /** While this is set, a LISTEN has failed and the feed holds no reference. */
  retry?: Timer | undefined;
}

interface Quota {
  readonly limit: number;
  used: number;
  /** The topics that no session wants, oldest first, with the timers that end them. */
  readonly lingering: Map<Followed, Timer>;
}

const RETRY_LISTEN_MS = 1_000;

export class FollowedTopics {
  readonly #context: FollowedTopicsContext;
  readonly #followed = new Map<string, Followed>();
  readonly #quotas: Record<"public" | "private" | "reserved", Quota>;

  constructor(context: FollowedTopicsContext) {
    const quota = (limit: number): Quota => ({ limit, used: 0, lingering: new Map() });
    this.#context = context;
    this.#quotas = {
      public: quota(context.limits.public),
      private: quota(context.limits.private),
      reserved: quota(1),
    };
  }

  get size(): number {
    return this.#followed.size;
  }

  /** The topics that Postgres has begun to deliver. */
  get live(): Topic[] {
    return [...this.#followed.values()].filter(({ live }) => live).map(({ topic }) => topic);
  }

  /** Returns whether `topic` is delivered already. If it is not, `started` or `ended` will be called for it. */
  follow(topic: Topic): boolean {
    const known = this.#followed.get(topicKey(topic));
    if (known) {
      this.#stopLingering(known);
      return known.live;
    }
    const quota =
      this.#quotas[
        topic === RECHECK_CHANNEL ? "reserved" : this.#context.isPublic(topic) ? "public" : "private"
      ];
    if (quota.used >= quota.limit) {
      const [oldest] = quota.lingering.keys();
      if (!oldest) {
        this.#context.ended(topic, "LIMIT_EXCEEDED");
        return false;
      }
      this.#release(oldest);
    }
    const followed: Followed = {
      topic,
      quota,
      live: false,
      settled: (error) => this.#settle(followed, error),
    };
    quota.used++;
    this.#followed.set(topicKey(topic), followed);
    this.#context.feed.acquire(topic, followed.settled);
    return false;
  }

  drop(topic: Topic): void {
    const followed = this.#followed.get(topicKey(topic));
    if (!followed || followed.quota.lingering.has(followed)) return;
    const { lingerMs } = this.#context;
    if (!followed.live || !lingerMs) this.#release(followed);
    else {
      followed.quota.lingering.set(
        followed,
        after(lingerMs, () => this.#release(followed)),
      );
    }
  }

  /** The feed has given `topic` up, with its references. */
  refused(topic: Topic, { code }: HeraldError): void {
    const followed = this.#followed.get(topicKey(topic));
    if (followed) this.#forget(followed, code);
  }

  close(): void {
    for (const followed of this.#followed.values()) this.#release(followed);
  }

  #settle(followed: Followed, error: HeraldError | undefined): void {
    const { topic } = followed;
    if (this.#followed.get(topicKey(topic)) !== followed) return;
    if (!error) {
      followed.live = true;
      this.#context.started(topic);
    } else if (error.code === "CONNECTION_FAILED") {
      // A refusal would end clients' subscriptions over a fault that may pass.
      this.#context.error(error);
      followed.retry = after(RETRY_LISTEN_MS, () => {
        followed.retry = undefined;
        this.#context.feed.acquire(topic, followed.settled);
      });
    } else this.#forget(followed, error.code);
  }

  #release(followed: Followed): void {
    if (followed.retry) clearTimeout(followed.retry);
    else this.#context.feed.release(followed.topic, followed.settled);
    this.#forget(followed);
  }

  #forget(followed: Followed, code?: ErrorCode): void {
    this.#stopLingering(followed);
    followed.quota.used--;
    this.#followed.delete(topicKey(followed.topic));
    this.#context.ended(followed.topic, code);
  }

  #stopLingering(followed: Followed): void {
    clearTimeout(followed.quota.lingering.get(followed));
    followed.quota.lingering.delete(followed);
  }
}
