// Groups sockets by their set of topics, so that a batch is routed by lookup and encoded once for each set.
import type { Entry, GapEntry } from "../../src/core/driver.ts";
import { type Topic, TopicMap, topicKey } from "../../src/core/topics.ts";
import { pack } from "../../src/protocol/packed.ts";
import type { Client } from "./client.ts";

export interface Group {
  readonly key: string;
  readonly topics: readonly Topic[];
  readonly clients: Set<Client>;
}

/** What one group is sent: the text of each entry, shared with every other group that gets it. */
export interface Share {
  readonly texts: string[];
  /** The same in packed form, for as long as every entry has one. */
  packed: string | undefined;
  readonly gaps: GapEntry[];
  /** Keeps a group from getting an entry twice, by a name and by a pattern. */
  last?: Entry;
}

export class Audience {
  readonly #groups = new Map<string, Group>();
  readonly #byTopic = new TopicMap<{ topic: Topic; groups: Set<Group> }>();
  readonly #byClient = new Map<Client, Group>();

  get topics(): Topic[] {
    return [...this.#byTopic.values()].map(({ topic }) => topic);
  }

  get clients(): Iterable<Client> {
    return this.#byClient.keys();
  }

  /** Moves `client` to the group of `topics`, or with none out of every group. */
  place(client: Client, topics: readonly Topic[]): void {
    const key = JSON.stringify(topics.map(topicKey).sort());
    const former = this.#byClient.get(client);
    if (former?.key === key) return;
    this.#byClient.delete(client);
    if (former?.clients.delete(client) && !former.clients.size) this.#disband(former);
    if (!topics.length) return;
    const group = this.#groups.get(key) ?? this.#found(key, [...topics]);
    group.clients.add(client);
    this.#byClient.set(client, group);
  }

  /** Adds `entry` to the share of each group that it concerns. Gives the bytes that sending it will take in all. */
  share(entry: Entry, shares: Map<Group, Share>): number {
    let total = 0;
    const add = (group: Group, text: string, packed?: string): Share | undefined => {
      let share = shares.get(group);
      if (share?.last === entry) return undefined;
      if (!share) {
        share = { texts: [], packed: "", gaps: [] };
        shares.set(group, share);
      }
      share.last = entry;
      share.texts.push(text);
      share.packed = packed && share.packed !== undefined ? share.packed + packed : undefined;
      total += text.length * group.clients.size;
      return share;
    };
    if (entry.type === "message") {
      let text: string | undefined;
      let packed: string | undefined;
      for (const { groups } of this.#byTopic.match(entry.channel)) {
        text ??= JSON.stringify(entry);
        packed ??= pack(entry);
        for (const group of groups) add(group, text, packed);
      }
      return total;
    }
    // A gap names only the group's own topics: the others are other people's.
    const named = entry.topics && new Set(entry.topics.map(topicKey));
    for (const group of this.#groups.values()) {
      const topics = named && group.topics.filter((topic) => named.has(topicKey(topic)));
      if (!topics || topics.length) add(group, JSON.stringify({ ...entry, topics }))?.gaps.push(entry);
    }
    return total;
  }

  #found(key: string, topics: Topic[]): Group {
    const group: Group = { key, topics, clients: new Set() };
    this.#groups.set(key, group);
    for (const topic of topics) {
      const known = this.#byTopic.get(topic);
      if (known) known.groups.add(group);
      else this.#byTopic.set(topic, { topic, groups: new Set([group]) });
    }
    return group;
  }

  #disband(group: Group): void {
    this.#groups.delete(group.key);
    for (const topic of group.topics) {
      const groups = this.#byTopic.get(topic)?.groups;
      if (groups?.delete(group) && !groups.size) this.#byTopic.delete(topic);
    }
  }
}
