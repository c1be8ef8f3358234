// Reads the lists of names and patterns that people write in settings, options and tokens.
import { checkTopic, covers, parseTopic, type Topic, topicKey } from "../core/topics.ts";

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

export const distinct = (topics: readonly Topic[]): Topic[] => [
  ...new Map(topics.map((topic) => [topicKey(topic), topic])).values(),
];

export const allows = (grants: readonly Topic[], topic: Topic): boolean =>
  grants.some((grant) => covers(grant, topic));
