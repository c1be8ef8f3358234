// What one Gateway wants of the Hub: topics that the Hub follows one by one, and a filter for all the others.
import type { Entry } from "../../src/core/driver.ts";
import type { Topic } from "../../src/core/topics.ts";
import type { Followed, FollowedTopics } from "./followed-topics.ts";
import { type ChannelKeys, keysOf, TopicFilter } from "./topic-filter.ts";

/** `topics` has the entries of the allow-list too, so that a release which knows no filters still wakes the Gateway for all it wants. */
export interface StoredInterest {
  readonly name: string;
  readonly topics: readonly Topic[];
  /** How many of `topics`, at their end, are such entries. */
  readonly covers?: number;
  readonly filter?: string;
  readonly filtered?: number;
}

export class GatewayInterest {
  readonly name: string;
  /** The Gateway wants every message on these. */
  readonly topics = new Set<Followed>();
  /** The Hub follows these in place of the many topics under them. The Gateway wants what passes its filter. */
  readonly allowListEntries = new Set<Followed>();
  /** How many topics were put in the filter, and how many of those the Gateway has dropped since. */
  filtered = 0;
  dropped = 0;
  readonly #followedTopics: FollowedTopics;
  #filter: TopicFilter | undefined;

  constructor(
    followedTopics: FollowedTopics,
    { name, topics, covers = 0, filter, filtered }: StoredInterest,
  ) {
    this.name = name;
    this.#followedTopics = followedTopics;
    for (const [index, topic] of topics.entries()) {
      if (index < topics.length - covers) this.want(topic, true);
      else this.wantThrough(topic);
    }
    this.#filter = filter ? new TopicFilter(filter) : undefined;
    this.filtered = filtered ?? 0;
  }

  /** Gives `undefined` if the Hub is full, unless the topic is `exempt` from its limits. */
  want(topic: Topic, exempt: boolean): Followed | undefined {
    const followed = this.#followedTopics.want(topic, this.name, exempt);
    if (followed) this.topics.add(followed);
    return followed;
  }

  /** Follows an `entry` of the allow-list, and lets the messages of `topic` through. */
  wantThrough(entry: Topic, topic?: Topic): Followed {
    const followed = this.#followedTopics.want(entry, this.name, true) as Followed;
    this.allowListEntries.add(followed);
    if (topic === undefined) return followed;
    this.#filter ??= new TopicFilter();
    if (this.#filter.add(topic)) this.filtered++;
    return followed;
  }

  /** Returns whether the Gateway has no more use for `followed`. Nothing can be taken out of the filter. */
  drop(followed: Followed | undefined): followed is Followed {
    if (!followed || !this.topics.delete(followed)) this.dropped++;
    if (!followed || this.allowListEntries.has(followed)) return false;
    this.#followedTopics.release(followed, this.name);
    return true;
  }

  /** Gives up the filter, and every topic that is not among `kept`. */
  retain(kept: readonly Topic[]): void {
    const stay = new Set(kept.map((topic) => this.#followedTopics.get(topic)));
    const held = [...this.topics, ...this.allowListEntries];
    this.allowListEntries.clear();
    for (const followed of held) if (!(stay.has(followed) && this.topics.has(followed))) this.drop(followed);
    this.#filter = undefined;
    this.filtered = this.dropped = 0;
  }

  /** Whether it wants a message on `followed`. `keys` gives the keys of the message's channel. */
  wants(followed: Followed, keys: () => ChannelKeys): boolean {
    return this.topics.has(followed) || !!this.#filter?.matches(keys());
  }

  /** Its share of entries that were read for all that it wants. An `unfiltered` share has all the messages. */
  share(entries: readonly Entry[], unfiltered: boolean): readonly Entry[] {
    if (!this.allowListEntries.size) return entries;
    return entries.flatMap((entry): Entry[] => {
      // A gap that named an entry of the allow-list would reach none of the clients, who know only their own topics.
      // So it is for all of them, unless it has a template by which the Gateway can tell.
      if (entry.type === "gap") return [{ ...entry, topics: undefined }];
      const wants = (followed: Followed): boolean => this.wants(followed, () => keysOf(entry.channel));
      return unfiltered || this.#followedTopics.match(entry.channel).some(wants) ? [entry] : [];
    });
  }

  toJSON(): StoredInterest {
    const { name, allowListEntries, filtered } = this;
    const topics = [...this.topics, ...allowListEntries].map(({ topic }) => topic);
    return { name, topics, covers: allowListEntries.size, filter: this.#filter?.toJSON(), filtered };
  }
}
