// Subscribing and unsubscribing: checks each topic, asks the Hub for it, and acknowledges or refuses.
import type { ErrorCode, HeraldError } from "../../src/core/errors.ts";
import { byteLength, checkTopic, type Topic, topicKey } from "../../src/core/topics.ts";
import type { GatewayCounts } from "../../src/protocol/reports.ts";
import { allows, distinct } from "../../src/protocol/topic-list.ts";
import { type Client, MAX_STATE_BYTES, type Waiting } from "./client.ts";
import type { Roster } from "./roster.ts";

interface Refusal {
  readonly code: ErrorCode;
  readonly message: string;
}

/** Only a code comes down from the Hub, so no text from the database can reach a client. */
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
  readonly #roster: Roster;
  readonly #counts: GatewayCounts;
  readonly #maxChannels: number;
  /** The requests that the outstanding `sync` is for. */
  #syncing: [Client, Waiting][] | undefined;

  constructor(roster: Roster, counts: GatewayCounts, maxChannels: number) {
    this.#roster = roster;
    this.#counts = counts;
    this.#maxChannels = maxChannels;
  }

  /** Even a topic that this Gateway already carries waits for the Hub, which alone knows that Postgres listens. */
  subscribe(client: Client, id: number | undefined, asked: readonly Topic[]): void {
    const held = new Set(client.held.map(topicKey));
    const topics: Topic[] = [];
    let bytes = client.sizeWith({}) + REQUEST_BYTES;
    for (const topic of distinct(asked)) {
      const size = byteLength(JSON.stringify(topic)) + 1;
      const fits = bytes + size <= MAX_STATE_BYTES;
      // A refusal says that the topic has ended, so one that is held and cannot be noted twice is only left out.
      const full = !held.has(topicKey(topic)) && (!fits || held.size >= this.#maxChannels);
      const refusal = this.#objection(client, topic) ?? (full ? this.#overLimit() : undefined);
      if (refusal) {
        this.#tell(client, topic, refusal);
        client.bucket?.charge(1 / REFUSALS_PER_FRAME);
      } else if (fits) {
        topics.push(topic);
        held.add(topicKey(topic));
        bytes += size;
      }
    }
    if (!topics.length) {
      client.send({ type: "subscribed", id, topics });
      return;
    }
    client.state.waiting.push({ id, topics });
    this.#roster.update(client);
  }

  unsubscribe(client: Client, topics: readonly Topic[]): void {
    const { state } = client;
    const keys = new Set(topics.map(topicKey));
    const stays = (topic: Topic): boolean => !keys.has(topicKey(topic));
    state.topics = state.topics.filter(stays);
    for (const request of state.waiting) {
      request.topics = request.topics.filter(stays);
      if (!request.topics.length) client.send({ type: "subscribed", id: request.id, topics: [] });
    }
    state.waiting = state.waiting.filter((request) => request.topics.length);
    this.#roster.update(client);
  }

  /** Ends what the client's present rights no longer cover. */
  review(client: Client): void {
    const ended = distinct(client.held).filter((topic) => {
      const refusal = this.#objection(client, topic);
      if (refusal) this.#tell(client, topic, refusal);
      return refusal;
    });
    this.unsubscribe(client, ended);
  }

  /** The Hub will not carry `topic`. */
  refuse(topic: Topic, code: ErrorCode): void {
    for (const client of [...(this.#roster.holders(topic) ?? [])]) {
      this.#tell(client, topic, {
        code,
        message: UPSTREAM[code] ?? "The database would not listen on this channel.",
      });
      this.unsubscribe(client, [topic]);
    }
  }

  /** The topics for the next `sync`, unless one is outstanding or nobody waits. */
  beginSync(): Topic[] | undefined {
    if (this.#syncing || !this.#roster.waiting.size) return undefined;
    this.#syncing = [...this.#roster.waiting].flatMap((client) =>
      client.state.waiting.map((request): [Client, Waiting] => [client, request]),
    );
    return distinct(this.#syncing.flatMap(([, request]) => request.topics));
  }

  /** The link has ended, so its `sync` must be asked again. */
  abandonSync(): void {
    this.#syncing = undefined;
  }

  /** The Hub has answered, and the sockets have been sent the stream up to `cursor`. */
  endSync(cursor: string | undefined, durable: boolean): void {
    for (const [client, request] of this.#syncing ?? []) {
      const { state } = client;
      if (!state.waiting.includes(request)) continue;
      state.waiting = state.waiting.filter((other) => other !== request);
      state.topics = distinct([...state.topics, ...request.topics]);
      this.#roster.update(client);
      client.send({ type: "subscribed", id: request.id, topics: request.topics, cursor, durable });
    }
    this.#syncing = undefined;
  }

  #objection({ state }: Client, topic: Topic): Refusal | undefined {
    try {
      checkTopic(topic);
    } catch (error) {
      return error as HeraldError;
    }
    const expired = (state.expiresAt ?? Number.POSITIVE_INFINITY) <= Date.now();
    if (this.#roster.isPublic(topic) || (!expired && allows(state.grants, topic))) return undefined;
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

  #tell(client: Client, topic: Topic, { code, message }: Refusal): void {
    this.#counts.refusals++;
    client.send({ type: "refused", topic, code, message });
  }
}
