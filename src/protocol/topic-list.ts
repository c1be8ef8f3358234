// Reads the lists of names and patterns that people write in settings, options and tokens.
import { HeraldError } from "../core/errors.ts";
import {
  checkTopic,
  covers,
  normalTopic,
  parseTopic,
  type Topic,
  topicKey,
  topicText,
  withWildcards,
} from "../core/topics.ts";
import { roomOf } from "./rooms.ts";

/** The entries of a list written with commas or line ends, without stray spaces, a BOM or empty ones. */
export const splitList = (text: string): string[] =>
  text
    .split(/[,\r\n]/)
    .map((entry) => entry.trim())
    .filter(Boolean);

/** Throws `INVALID_CHANNEL` for an entry that is neither a name nor a pattern. */
export function parseTopicList(list: string | readonly Topic[]): Topic[] {
  return (typeof list === "string" ? splitList(list) : list).map((entry) => {
    const topic = typeof entry === "string" ? parseTopic(entry) : entry;
    checkTopic(topic);
    return topic;
  });
}

/** Like `parseTopicList` for an operator's own lists, where `orders.{tenant_id}` means `orders.*`. */
export function parseAllowList(list: string | readonly Topic[]): Topic[] {
  return parseTopicList(list).map((given) => {
    const topic = typeof given === "string" ? parseTopic(withWildcards(given)) : normalTopic(given);
    // To read the whole part as "*" would allow more than was asked for.
    if (!/\{[^{}]+\}/.test(topicText(topic))) return topic;
    throw new HeraldError(
      "INVALID_CHANNEL",
      `No pattern matches just the channels of ${JSON.stringify(topicText(given))}, because a column shares its ` +
        "part with other text. Put the column between dots, as in tenant.{id}.orders, or list the channels by name.",
    );
  });
}

export const distinct = (topics: readonly Topic[]): Topic[] => [
  ...new Map(topics.map((topic) => [topicKey(topic), topic])).values(),
];

/** Whatever allows a channel also allows the members of its room. */
export const allows = (grants: readonly Topic[], topic: Topic): boolean =>
  grants.some((grant) => covers(grant, roomOf(topic) ?? topic));

/** Whether `list` allows `topic` without having it as an entry, so that there is no end to topics like it. */
export const isUnderPattern = (list: readonly Topic[], topic: Topic): boolean =>
  allows(list, topic) && !list.some((entry) => topicKey(entry) === topicKey(topic));
