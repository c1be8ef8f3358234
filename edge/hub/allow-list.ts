// The allow-list of a durable source, whose entries the Hub can follow in place of the topics under them.
import { covers, parseTopic, type Topic, TopicMap, topicText } from "../../src/core/topics.ts";

export class AllowList {
  readonly #entries = new TopicMap<Topic>();

  constructor(allowed: readonly string[]) {
    for (const entry of allowed.map(parseTopic)) this.#entries.set(entry, entry);
  }

  get entries(): Topic[] {
    return [...this.#entries.values()];
  }

  /** An entry that stands for every channel of `topic`. */
  entryFor(topic: Topic): Topic | undefined {
    return this.#entries.match(topicText(topic)).find((entry) => covers(entry, topic));
  }

  /** Forgets an entry that the source would not listen to. */
  remove(entry: Topic): void {
    this.#entries.delete(entry);
  }
}
