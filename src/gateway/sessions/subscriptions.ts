// Subscribing and unsubscribing: checks each topic, waits for the upstream to follow it, and acknowledges or refuses.
import type { ErrorCode, HeraldError } from "../../core/errors.ts";
import { checkTopic, RECHECK_CHANNEL, type Topic, topicKey } from "../../core/topics.ts";
import type { GatewayCounts } from "../../protocol/reports.ts";
import { roomOf } from "../../protocol/rooms.ts";
import { allows, distinct } from "../../protocol/topic-list.ts";
import type { RefusalRecord } from "../access/refusal-record.ts";
import {
  AFTER_BAD_TOKEN,
  adviser,
  EXPIRED,
  NO_ROOM_FOR_CLAIMS,
  NO_ROOMS_UPSTREAM,
  NO_RULE_ALLOWS,
  NO_TOKEN,
  NOT_A_ROOM,
  NOT_GRANTED,
  RESERVED,
  type Refusal,
  UPSTREAM,
} from "../access/refusals.ts";
import type { GatewaySettings } from "../settings.ts";
import { chargeNames } from "./name-limits.ts";
import { MAX_STATE_BYTES, type PendingSubscribe, type Session } from "./session.ts";
import type { SessionTable } from "./session-table.ts";
import { StateBudget } from "./state-budget.ts";

/** Each refusal is a frame to send, so this many count as one frame from the client. */
const REFUSALS_PER_FRAME = 16;
/** Each topic that a rule must decide on is work for Postgres, and counts in the same way. */
const CHECKS_PER_FRAME = 16;

export class Subscriptions {
  readonly #sessions: SessionTable;
  readonly #counts: GatewayCounts;
  readonly #settings: GatewaySettings;
  readonly #refusals: RefusalRecord;
  readonly #advise = adviser();
  /** The requests that the outstanding `Upstream.follow` is for. */
  #following: [Session, PendingSubscribe][] | undefined;

  constructor(
    sessions: SessionTable,
    counts: GatewayCounts,
    settings: GatewaySettings,
    refusals: RefusalRecord,
  ) {
    this.#refusals = refusals;
    this.#sessions = sessions;
    this.#counts = counts;
    this.#settings = settings;
  }

  /** Identifies the outstanding `Upstream.follow`, if there is one. */
  get following(): object | undefined {
    return this.#following;
  }

  /**
   * Even a topic that another session holds waits for the upstream, which alone knows that Postgres is listening. A topic
   * that only a rule can allow is left undecided, and is not followed before `decide` has allowed it.
   */
  subscribe(session: Session, id: number | undefined, asked: readonly Topic[]): void {
    const held = new Set(session.held.map(topicKey));
    const counted = new Set([...held, ...session.undecided.map(topicKey)]);
    const topics: Topic[] = [];
    const undecided: Topic[] = [];
    const budget = new StateBudget(
      session,
      () => !!(session.undecided.length || this.ruledTopics(session).length),
    );
    const charge = chargeNames(this.#settings, this.#sessions, session);
    const judged = distinct(asked).map((topic) => ({ topic, right: this.#rightTo(session, topic) }));
    // Granted topics go first, so that one which a rule may yet refuse never takes their room.
    judged.sort((a, b) => Number(a.right === "ruled") - Number(b.right === "ruled"));
    for (const { topic, right } of judged) {
      const key = topicKey(topic);
      const isFull = counted.size >= this.#settings.maxSocketChannels;
      let refusal = typeof right === "string" ? undefined : right;
      if (!counted.has(key)) refusal ??= isFull ? this.#overLimit() : charge(topic);
      if (!refusal && budget.take(topic, right === "ruled")) {
        counted.add(key);
        if (right === "granted" || held.has(key)) topics.push(topic);
        else {
          undecided.push(topic);
          session.bucket?.charge(1 / CHECKS_PER_FRAME);
        }
      } else if (refusal || !counted.has(key)) {
        // A refusal tells the client that the topic has ended. So a topic that the session already holds is never
        // refused for lack of room, and is only left out of the reply.
        this.#sendRefusal(session, topic, refusal ?? this.#overLimit());
        session.bucket?.charge(1 / REFUSALS_PER_FRAME);
      }
    }
    if (!topics.length && !undecided.length) {
      session.send({ type: "subscribed", id, topics, rooms: !asked.length || undefined });
      return;
    }
    session.state.waiting.push({ id, topics, undecided: undecided.length ? undecided : undefined });
    this.#sessions.update(session);
  }

  unsubscribe(session: Session, topics: readonly Topic[]): void {
    const { state } = session;
    const keys = new Set(topics.map(topicKey));
    const stays = (topic: Topic): boolean => !keys.has(topicKey(topic));
    const isOpen = (request: PendingSubscribe): boolean =>
      !!(request.topics.length || request.undecided?.length);
    if (session.withheld && topics.length) session.withheld.narrowed = true;
    state.topics = state.topics.filter(stays);
    for (const request of state.waiting) {
      request.topics = request.topics.filter(stays);
      request.undecided &&= request.undecided.filter(stays);
      if (!isOpen(request)) session.send({ type: "subscribed", id: request.id, topics: [] });
    }
    state.waiting = state.waiting.filter(isOpen);
    this.#sessions.update(session);
  }

  /** The topics that the session holds only because a rule allows them. */
  ruledTopics(session: Session): Topic[] {
    return session.state.identity
      ? distinct(session.held).filter((topic) => !this.#isGranted(session, topic))
      : [];
  }

  /** Takes what the rules have said about topics that the session holds or has left undecided. */
  decide(session: Session, allowed: readonly Topic[], refused: readonly Topic[]): void {
    const wanted = new Set([...session.held, ...session.undecided].map(topicKey));
    const ended = refused.filter((topic) => wanted.has(topicKey(topic)));
    for (const topic of ended)
      this.#sendRefusal(session, topic, session.state.rejected ? AFTER_BAD_TOKEN : NO_RULE_ALLOWS);
    if (this.#admit(session, allowed) || ended.length) this.unsubscribe(session, ended);
  }

  /** Ends what the client's present token can no longer cover. What a rule may allow stays, for the caller to ask. */
  review(session: Session): void {
    const granted: Topic[] = [];
    const ended: Topic[] = [];
    for (const topic of distinct([...session.held, ...session.undecided])) {
      const right = this.#rightTo(session, topic);
      if (right === "granted") granted.push(topic);
      else if (right !== "ruled") {
        this.#sendRefusal(session, topic, right);
        ended.push(topic);
      }
    }
    if (this.#admit(session, granted) || ended.length) this.unsubscribe(session, ended);
  }

  /** Ends `topic` for every session, because the upstream will not follow it. */
  refuse(topic: Topic, code: ErrorCode): void {
    for (const session of this.#sessions.holders(topic)) this.end(session, [topic], code);
  }

  /** Ends a session's `topics` with a refusal from the upstream. */
  end(session: Session, topics: readonly Topic[], code: ErrorCode): void {
    const words = UPSTREAM[code] ?? { message: "The database would not listen on this channel." };
    for (const topic of topics) {
      const isNoRooms = code === "UNSUPPORTED" && roomOf(topic);
      this.#sendRefusal(session, topic, { code, ...(isNoRooms ? NO_ROOMS_UPSTREAM : words) });
    }
    if (topics.length) this.unsubscribe(session, topics);
  }

  /** The topics for the next `Upstream.follow`, with the gateway's `own`, unless one is outstanding or there are none. */
  beginFollow(own: readonly Topic[]): Topic[] | undefined {
    if (this.#following) return undefined;
    const requests = [...this.#sessions.waiting].flatMap((session) =>
      session.state.waiting
        .filter(({ undecided }) => !undecided?.length)
        .map((request): [Session, PendingSubscribe] => [session, request]),
    );
    if (!requests.length && !own.length) return undefined;
    this.#following = requests;
    return distinct([...own, ...requests.flatMap(([, request]) => request.topics)]);
  }

  /** Forgets the outstanding `Upstream.follow`, so that its topics are part of the next one. */
  cancelFollow(): void {
    this.#following = undefined;
  }

  /** Acknowledges the requests. The sessions must have been sent the stream up to `cursor`. */
  confirmFollow(cursor: string | undefined, durable: boolean): void {
    for (const [session, request] of this.#following ?? []) {
      const { state } = session;
      if (!state.waiting.includes(request)) continue;
      state.waiting = state.waiting.filter((other) => other !== request);
      state.topics = distinct([...state.topics, ...request.topics]);
      this.#sessions.update(session);
      session.send({
        type: "subscribed",
        id: request.id,
        topics: request.topics,
        cursor,
        durable,
        rows: durable || undefined,
      });
    }
    this.#following = undefined;
  }

  /** Moves the undecided topics among `allowed` to their requests' topics. Returns whether there were any. */
  #admit(session: Session, allowed: readonly Topic[]): boolean {
    if (!session.undecided.length) return false;
    const keys = new Set(allowed.map(topicKey));
    for (const request of session.state.waiting) {
      const { undecided = [] } = request;
      request.topics.push(...undecided.filter((topic) => keys.has(topicKey(topic))));
      request.undecided &&= undecided.filter((topic) => !keys.has(topicKey(topic)));
    }
    return true;
  }

  #isGranted({ state }: Session, topic: Topic): boolean {
    return this.#sessions.isPublic(topic) || allows(state.grants, topic);
  }

  /** `ruled` means that only a rule can allow it. */
  #rightTo({ state }: Session, topic: Topic): "granted" | "ruled" | Refusal {
    try {
      checkTopic(topic);
    } catch (error) {
      return error as HeraldError;
    }
    if (topic === RECHECK_CHANNEL) return RESERVED;
    if (roomOf(topic) !== undefined && !allows(this.#settings.rooms, topic)) return NOT_A_ROOM;
    const expired = (state.expiresAt ?? Number.POSITIVE_INFINITY) <= Date.now();
    if (this.#sessions.isPublic(topic) || (!expired && allows(state.grants, topic))) return "granted";
    if (!expired && state.identity) return "ruled";
    if (expired || state.rejected) return expired ? EXPIRED : AFTER_BAD_TOKEN;
    if (state.identity === null) return NO_ROOM_FOR_CLAIMS;
    return state.grants.length || state.expiresAt ? NOT_GRANTED : NO_TOKEN;
  }

  #overLimit(): Refusal {
    const limits = `${this.#settings.maxSocketChannels} channels, and ${MAX_STATE_BYTES} bytes of names and grants`;
    return {
      code: "LIMIT_EXCEEDED",
      message: `A socket holds at most ${limits}. Use a pattern, or another socket.`,
    };
  }

  #sendRefusal(session: Session, topic: Topic, refusal: Refusal): void {
    const { code, message } = refusal;
    this.#advise(topic, refusal);
    this.#refusals.addTopic(session, topic, refusal);
    this.#counts.refusals++;
    // It goes ahead of withheld frames, whose cursors pass messages on this topic that will not be sent.
    session.sendAhead({ type: "refused", topic, code, message });
  }
}
