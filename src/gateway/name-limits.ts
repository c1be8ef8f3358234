// Limits on names that are new to a gateway. Each costs its upstream a LISTEN or a stored row, and anyone can make one up.
import { type Topic, topicKey } from "../core/topics.ts";
import { allows } from "../protocol/topic-list.ts";
import type { Session } from "./session.ts";
import type { GatewaySettings } from "./settings.ts";
import { TokenBucket } from "./token-bucket.ts";

/** A socket may fill itself with new names twice at once, and once more in each period of this length. */
const REFILL_SECONDS = 10;

/** Whether `topic` is public without being on the list itself, so that there is no end to topics like it. */
export const isUnderPublicPattern = (publicChannels: readonly Topic[], topic: Topic): boolean =>
  allows(publicChannels, topic) && !publicChannels.some((entry) => topicKey(entry) === topicKey(topic));

export class NameLimits {
  readonly #settings: GatewaySettings;
  /** The keys of the wanted topics that count towards the public quota. */
  readonly #public = new Set<string>();
  readonly #allowances = new WeakMap<Session, TokenBucket>();

  constructor(settings: GatewaySettings) {
    this.#settings = settings;
  }

  /** Charges `session` for a topic that no session wants yet. Returns why it cannot have the topic, if it cannot. */
  admit(session: Session, topic: Topic): string | undefined {
    const { publicChannels, maxPublicChannels, maxSocketChannels } = this.#settings;
    const isPublic = isUnderPublicPattern(publicChannels, topic);
    if (isPublic && this.#public.size >= maxPublicChannels)
      return `The limit is ${maxPublicChannels} channels under public patterns. Try later, or raise HERALD_MAX_PUBLIC_CHANNELS.`;
    const allowance =
      this.#allowances.get(session) ??
      new TokenBucket(maxSocketChannels / REFILL_SECONDS, 2 * maxSocketChannels);
    this.#allowances.set(session, allowance);
    if (!allowance.take())
      return `A socket may add ${maxSocketChannels} channels that nobody else holds every ${REFILL_SECONDS} seconds. Try later, or use a pattern.`;
    return undefined;
  }

  /** Some session has begun to want `topic`. */
  add(topic: Topic): void {
    if (isUnderPublicPattern(this.#settings.publicChannels, topic)) this.#public.add(topicKey(topic));
  }

  /** No session wants `topic` any more. */
  remove(topic: Topic): void {
    this.#public.delete(topicKey(topic));
  }
}
