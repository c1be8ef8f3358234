// Decides how the Hub follows what Gateways want: topic by topic while they are few, and by the allow-list once they are many.
import type { Topic } from "../../src/core/topics.ts";
import type { Hello } from "../../src/protocol/bridge-frames.ts";
import type { Settings } from "../settings.ts";
import type { Store } from "../store.ts";
import { AllowList } from "./allow-list.ts";
import type { Followed, FollowedTopics } from "./followed-topics.ts";
import { GatewayInterest, type StoredInterest } from "./gateway-interest.ts";

/** Past this many topics, a Hub in durable mode stops storing a row for each. */
const MANY_TOPICS = 1000;

export interface Wanted {
  /** What the link must carry to serve the topics. */
  readonly followed: Set<Followed>;
  /** The topics that a full Hub has no room for. */
  readonly refused: Topic[];
  /** Whether some topics must wait for a source, whose allow-list decides how they are followed. */
  readonly undecided: boolean;
}

export class Interests {
  /** Absent while no source is attached. It is empty with NOTIFY, which cannot follow a pattern. */
  allowList: AllowList | undefined;
  readonly #store: Store;
  readonly #followedTopics: FollowedTopics;
  readonly #many: number;
  readonly #byName = new Map<string, GatewayInterest>();
  /** Each Gateway's row, so that parking writes only after a change. */
  readonly #stored = new Map<string, string>();
  #crowded = false;

  constructor(store: Store, followedTopics: FollowedTopics, settings: Settings) {
    this.#store = store;
    this.#followedTopics = followedTopics;
    this.#many = Math.min(MANY_TOPICS, settings.maxHubChannels, settings.maxPublicChannels);
    for (const stored of store.all<StoredInterest>("gateway")) {
      this.#byName.set(stored.name, new GatewayInterest(followedTopics, stored));
      this.#stored.set(stored.name, JSON.stringify(stored));
      this.#crowded ||= !!stored.filtered;
    }
  }

  get names(): string[] {
    return [...this.#byName.keys()];
  }

  has(name: string): boolean {
    return this.#byName.has(name);
  }

  of(name: string): GatewayInterest {
    const interest =
      this.#byName.get(name) ?? new GatewayInterest(this.#followedTopics, { name, topics: [] });
    this.#byName.set(name, interest);
    return interest;
  }

  setSource(hello: Hello | undefined): void {
    this.allowList = hello && new AllowList(hello.durable ? hello.allowed : []);
  }

  /** Adds `topics` to a Gateway's interest. With `wide` the Hub follows the whole allow-list anyway. */
  want(interest: GatewayInterest, topics: readonly Topic[], wide: boolean): Wanted {
    const fresh = new Set(topics.filter((topic) => !this.#followedTopics.get(topic)));
    const byAllowList = this.#isCrowded(fresh.size) || wide;
    const followed = new Set<Followed>();
    const refused: Topic[] = [];
    if (byAllowList && fresh.size && !this.allowList) return { followed, refused, undecided: true };
    for (const topic of topics) {
      const entry = byAllowList && fresh.has(topic) ? this.allowList?.entryFor(topic) : undefined;
      const carrier = entry ? interest.wantThrough(entry, topic) : interest.want(topic, false);
      if (carrier) followed.add(carrier);
      else refused.push(topic);
    }
    return { followed, refused, undecided: false };
  }

  /** Whether a Gateway's filter is mostly of dropped topics, or its topics are few enough to follow one by one. */
  isStale({ filtered, dropped }: GatewayInterest): boolean {
    return filtered > 0 && (dropped * 2 > filtered || !this.#isCrowded(0));
  }

  /** Call it when the Gateway parks. While it has a link nothing need be stored, since each `hello` says it all. */
  save(interest: GatewayInterest): void {
    const stored = interest.toJSON();
    const text = JSON.stringify(stored);
    if (text !== this.#stored.get(interest.name)) this.#store.put("gateway", interest.name, stored);
    this.#stored.set(interest.name, text);
  }

  remove(interest: GatewayInterest): void {
    interest.retain([]);
    this.#byName.delete(interest.name);
    if (this.#stored.delete(interest.name)) this.#store.remove("gateway", interest.name);
  }

  /** A crowd ends only at half the size at which it began, so that the Hub does not switch back and forth. */
  #isCrowded(arriving: number): boolean {
    let total = this.#followedTopics.size + arriving;
    for (const { filtered, dropped } of this.#byName.values()) total += Math.max(0, filtered - dropped);
    this.#crowded = total > (this.#crowded ? this.#many / 2 : this.#many);
    return this.#crowded;
  }
}
