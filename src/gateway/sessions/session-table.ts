// A gateway's sessions, indexed by topic. Every change to a session's topics goes through here.
import { RECHECK_CHANNEL, type Topic, TopicMap, topicKey } from "../../core/topics.ts";
import { CloseCode } from "../../protocol/client-frames.ts";
import { allows, isUnderPattern } from "../../protocol/topic-list.ts";
import type { Session } from "./session.ts";

/** The sessions that are subscribed to exactly the same topics, and can therefore share their frames. */
export interface Group {
  readonly key: string;
  readonly topics: readonly Topic[];
  readonly sessions: Set<Session>;
}

/** Who is subscribed to one topic, and who is waiting to be. */
interface Holders {
  readonly topic: Topic;
  readonly groups: Set<Group>;
  readonly waiting: Set<Session>;
}

/** Where a session stands in the index. */
interface Placement {
  readonly group: Group | undefined;
  readonly pending: readonly Topic[];
}

interface SessionTableListener {
  /** No session holds or waits for the topic any more. */
  unwanted(topic: Topic): void;
  /** A session that is in a room has closed, or its topics may have changed. */
  memberChanged(session: Session): void;
  /** The last session has closed. */
  emptied(): void;
}

export class SessionTable {
  /** The sessions that have a pending `subscribe`. */
  readonly waiting = new Set<Session>();
  /** The unread bytes of all sockets, closed ones included, as each was last measured. */
  bufferedBytes = 0;
  /** How many of the wanted topics are under a public pattern. */
  publicNames = 0;
  /** Whether the upstream carries rechecks for these sessions. */
  followsRechecks = false;
  readonly #publicChannels: readonly Topic[];
  readonly #listener: SessionTableListener;
  readonly #placements = new Map<Session, Placement>();
  /** Closed sessions whose sockets still hold bytes. */
  readonly #closing = new Set<Session>();
  readonly #groups = new Map<string, Group>();
  readonly #byTopic = new TopicMap<Holders>();

  constructor(publicChannels: readonly Topic[], listener: SessionTableListener) {
    this.#publicChannels = publicChannels;
    this.#listener = listener;
  }

  get size(): number {
    return this.#placements.size;
  }

  /** How many topics are held or waited for. */
  get topicCount(): number {
    return this.#byTopic.size;
  }

  /** The topics that have a confirmed subscriber, counting the gateway's own subscription to rechecks. */
  get subscribedTopics(): Topic[] {
    const topics = [...this.#byTopic.values()].filter(({ groups }) => groups.size).map(({ topic }) => topic);
    return this.followsRechecks ? [...topics, RECHECK_CHANNEL] : topics;
  }

  all(): Iterable<Session> {
    return this.#placements.keys();
  }

  groups(): Iterable<Group> {
    return this.#groups.values();
  }

  /** For each topic that matches `channel`, the groups that are subscribed to it. */
  match(channel: string): readonly { readonly groups: ReadonlySet<Group> }[] {
    return this.#byTopic.match(channel);
  }

  isWanted(topic: Topic): boolean {
    return !!this.#byTopic.get(topic);
  }

  /** The sessions that are subscribed to `topic` or waiting for it. */
  holders(topic: Topic): Set<Session> {
    const { groups = [], waiting = [] } = this.#byTopic.get(topic) ?? {};
    return new Set([...[...groups].flatMap(({ sessions }) => [...sessions]), ...waiting]);
  }

  holds(session: Session, topic: Topic): boolean {
    const holders = this.#byTopic.get(topic);
    const group = this.#placements.get(session)?.group;
    return !!holders && (holders.waiting.has(session) || (!!group && holders.groups.has(group)));
  }

  isPublic(topic: Topic): boolean {
    return allows(this.#publicChannels, topic);
  }

  add(session: Session): void {
    this.#index(session);
  }

  /** Call it after changing a session's state. */
  update(session: Session): void {
    if (session.closed) return;
    session.save();
    this.#index(session);
    if (session.state.seats) this.#listener.memberChanged(session);
  }

  /** Gives the session's unread bytes, and brings the total up to date. */
  measure(session: Session): number {
    const buffered = session.socket.bufferedBytes + (session.withheld?.chars ?? 0);
    this.bufferedBytes += buffered - session.buffered;
    session.buffered = buffered;
    if (session.closed && !buffered) this.#closing.delete(session);
    return buffered;
  }

  measureAll(): void {
    for (const session of this.all()) this.measure(session);
    for (const session of this.#closing) this.measure(session);
  }

  withUnreadBytes(): Session[] {
    return [...this.all(), ...this.#closing].filter(({ buffered }) => buffered);
  }

  close(session: Session, code?: number, reason?: string): void {
    if (session.closed) return;
    session.closed = true;
    session.leaving?.abort();
    session.deferred = session.withheld = undefined;
    session.socket.close(code, reason);
    this.#closing.add(session);
    this.measure(session);
    session.state.topics = [];
    session.state.waiting = [];
    this.#index(session);
    this.#placements.delete(session);
    if (session.state.seats) this.#listener.memberChanged(session);
    if (!this.size) this.#listener.emptied();
  }

  /** Closes the socket instead of refusing its topics, so that a client that was asleep resumes with a fresh token. */
  expire(session: Session): void {
    this.close(session, CloseCode.tokenExpired, "The token has expired. Connect again with a fresh one.");
  }

  #index(session: Session): void {
    const { state, pending } = session;
    const before = this.#placements.get(session);
    const group = this.#groupOf(state.topics);
    group?.sessions.add(session);
    this.#placements.set(session, { group, pending });
    for (const topic of before?.pending ?? []) this.#byTopic.get(topic)?.waiting.delete(session);
    for (const topic of pending) this.#holdersOf(topic).waiting.add(session);
    if (before?.group && before.group !== group) this.#leave(before.group, session);
    for (const topic of before?.pending ?? []) this.#forgetIfUnwanted(topic);

    if (state.waiting.length) this.waiting.add(session);
    else this.waiting.delete(session);
    const needsToken = session.held.some((topic) => !this.isPublic(topic));
    session.deadline = (needsToken ? state.expiresAt : undefined) ?? Number.POSITIVE_INFINITY;
  }

  #groupOf(topics: readonly Topic[]): Group | undefined {
    if (!topics.length) return undefined;
    const key = JSON.stringify(topics.map(topicKey).sort());
    let group = this.#groups.get(key);
    if (!group) {
      group = { key, topics: [...topics], sessions: new Set() };
      this.#groups.set(key, group);
      for (const topic of topics) this.#holdersOf(topic).groups.add(group);
    }
    return group;
  }

  #leave(group: Group, session: Session): void {
    group.sessions.delete(session);
    if (group.sessions.size) return;
    this.#groups.delete(group.key);
    for (const topic of group.topics) {
      this.#byTopic.get(topic)?.groups.delete(group);
      this.#forgetIfUnwanted(topic);
    }
  }

  #holdersOf(topic: Topic): Holders {
    let holders = this.#byTopic.get(topic);
    if (!holders) {
      holders = { topic, groups: new Set(), waiting: new Set() };
      this.#byTopic.set(topic, holders);
      if (isUnderPattern(this.#publicChannels, topic)) this.publicNames++;
    }
    return holders;
  }

  #forgetIfUnwanted(topic: Topic): void {
    const holders = this.#byTopic.get(topic);
    if (!holders || holders.groups.size || holders.waiting.size) return;
    this.#byTopic.delete(topic);
    if (isUnderPattern(this.#publicChannels, topic)) this.publicNames--;
    this.#listener.unwanted(topic);
  }
}
