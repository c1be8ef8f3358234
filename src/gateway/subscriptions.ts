// Subscribing and unsubscribing: checks each topic, waits for the upstream to follow it, and acknowledges or refuses.
import type { ErrorCode, HeraldError } from "../core/errors.ts";
import { byteLength, checkTopic, type Topic, topicKey } from "../core/topics.ts";
import type { GatewayCounts } from "../protocol/reports.ts";
import { allows, distinct } from "../protocol/topic-list.ts";
import { MAX_STATE_BYTES, type PendingSubscribe, type Session } from "./session.ts";
import type { SessionTable } from "./session-table.ts";

interface Refusal {
  readonly code: ErrorCode;
  readonly message: string;
}

/** The upstream gives only a code, so no text from the database can reach a client. */
const UPSTREAM: Partial<Record<ErrorCode, string>> = {
  FORBIDDEN: "This channel is not forwarded to the edge. Add it to the bridge's channels.",
  UNSUPPORTED: "Patterns need durable mode. Use names, or run the bridge with --durable.",
  INVALID_CHANNEL: "This name is too long for NOTIFY. Use at most 63 bytes, or durable mode.",
  LIMIT_EXCEEDED: "The edge follows as many channels as it may. Try later, or raise HERALD_MAX_HUB_CHANNELS.",
};

/** Each refusal is a frame to send, so this many count as one frame from the client. */
const REFUSALS_PER_FRAME = 16;

/** What a request adds to a socket's state, besides its topics. */
const REQUEST_BYTES = 40;

export class Subscriptions {
  readonly #sessions: SessionTable;
  readonly #counts: GatewayCounts;
  readonly #maxChannels: number;
  /** The requests that the outstanding `Upstream.follow` is for. */
  #following: [Session, PendingSubscribe][] | undefined;

  constructor(sessions: SessionTable, counts: GatewayCounts, maxChannels: number) {
    this.#sessions = sessions;
    this.#counts = counts;
    this.#maxChannels = maxChannels;
  }

  /** Identifies the outstanding `Upstream.follow`, if there is one. */
  get following(): object | undefined {
    return this.#following;
  }

  /** Even a topic that another session holds waits for the upstream, which alone knows that Postgres is listening. */
  subscribe(session: Session, id: number | undefined, asked: readonly Topic[]): void {
    const held = new Set(session.held.map(topicKey));
    const topics: Topic[] = [];
    let bytes = session.sizeWith({}) + REQUEST_BYTES;
    for (const topic of distinct(asked)) {
      const size = byteLength(JSON.stringify(topic)) + 1;
      const fits = bytes + size <= MAX_STATE_BYTES;
      // A refusal tells the client that the topic has ended. So a topic that the session already holds is never
      // refused for lack of room, and is only left out of the reply.
      const full = !held.has(topicKey(topic)) && (!fits || held.size >= this.#maxChannels);
      const refusal = this.#refusalOf(session, topic) ?? (full ? this.#overLimit() : undefined);
      if (refusal) {
        this.#sendRefusal(session, topic, refusal);
        session.bucket?.charge(1 / REFUSALS_PER_FRAME);
      } else if (fits) {
        topics.push(topic);
        held.add(topicKey(topic));
        bytes += size;
      }
    }
    if (!topics.length) {
      session.send({ type: "subscribed", id, topics });
      return;
    }
    session.state.waiting.push({ id, topics });
    this.#sessions.update(session);
  }

  unsubscribe(session: Session, topics: readonly Topic[]): void {
    const { state } = session;
    const keys = new Set(topics.map(topicKey));
    const stays = (topic: Topic): boolean => !keys.has(topicKey(topic));
    state.topics = state.topics.filter(stays);
    for (const request of state.waiting) {
      request.topics = request.topics.filter(stays);
      if (!request.topics.length) session.send({ type: "subscribed", id: request.id, topics: [] });
    }
    state.waiting = state.waiting.filter((request) => request.topics.length);
    this.#sessions.update(session);
  }

  /** Ends what the client's present rights no longer cover. */
  review(session: Session): void {
    const ended = distinct(session.held).filter((topic) => {
      const refusal = this.#refusalOf(session, topic);
      if (refusal) this.#sendRefusal(session, topic, refusal);
      return refusal;
    });
    this.unsubscribe(session, ended);
  }

  /** Ends `topic` for every session, because the upstream will not follow it. */
  refuse(topic: Topic, code: ErrorCode): void {
    for (const session of this.#sessions.holders(topic)) {
      this.#sendRefusal(session, topic, {
        code,
        message: UPSTREAM[code] ?? "The database would not listen on this channel.",
      });
      this.unsubscribe(session, [topic]);
    }
  }

  /** The topics for the next `Upstream.follow`, unless one is outstanding or no session is waiting. */
  beginFollow(): Topic[] | undefined {
    if (this.#following || !this.#sessions.waiting.size) return undefined;
    this.#following = [...this.#sessions.waiting].flatMap((session) =>
      session.state.waiting.map((request): [Session, PendingSubscribe] => [session, request]),
    );
    return distinct(this.#following.flatMap(([, request]) => request.topics));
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
      session.send({ type: "subscribed", id: request.id, topics: request.topics, cursor, durable });
    }
    this.#following = undefined;
  }

  #refusalOf({ state }: Session, topic: Topic): Refusal | undefined {
    try {
      checkTopic(topic);
    } catch (error) {
      return error as HeraldError;
    }
    const expired = (state.expiresAt ?? Number.POSITIVE_INFINITY) <= Date.now();
    if (this.#sessions.isPublic(topic) || (!expired && allows(state.grants, topic))) return undefined;
    return expired || state.rejected
      ? {
          code: "UNAUTHORIZED",
          message: "This channel is private, and the token is not valid or has expired. Send a fresh one.",
        }
      : {
          code: "FORBIDDEN",
          message:
            "This channel is not public, and no token grants it. Add it to HERALD_PUBLIC_CHANNELS or to the token's channels.",
        };
  }

  #overLimit(): Refusal {
    const limits = `${this.#maxChannels} channels, and ${MAX_STATE_BYTES} bytes of names and grants`;
    return {
      code: "LIMIT_EXCEEDED",
      message: `A socket holds at most ${limits}. Use a pattern, or another socket.`,
    };
  }

  #sendRefusal(session: Session, topic: Topic, { code, message }: Refusal): void {
    this.#counts.refusals++;
    session.send({ type: "refused", topic, code, message });
  }
}
