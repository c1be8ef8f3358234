// A Gateway's clients, and who holds which topic. Every change to a client's topics goes through here.
import { type Topic, TopicMap, topicKey } from "../../src/core/topics.ts";
import { CloseCode } from "../../src/protocol/client-frames.ts";
import { allows } from "../../src/protocol/topic-list.ts";
import { closeSocket } from "../sockets.ts";
import { Audience } from "./audience.ts";
import type { Client } from "./client.ts";

interface RosterListener {
  /** Nobody holds or awaits the topic any more. */
  unwanted(topic: Topic): void;
  /** The last client has left. */
  emptied(): void;
}

export class Roster {
  readonly audience = new Audience();
  readonly clients = new Map<WebSocket, Client>();
  /** The clients that have a `subscribe` waiting. */
  readonly waiting = new Set<Client>();
  /** What all sockets had unread when each was last measured. */
  bufferedBytes = 0;
  readonly #publicChannels: readonly Topic[];
  readonly #listener: RosterListener;
  readonly #holders = new TopicMap<Set<Client>>();
  /** What `#holders` has for each client. */
  readonly #counted = new Map<Client, Topic[]>();

  constructor(publicChannels: readonly Topic[], listener: RosterListener) {
    this.#publicChannels = publicChannels;
    this.#listener = listener;
  }

  get channels(): number {
    return this.#holders.size;
  }

  holders(topic: Topic): ReadonlySet<Client> | undefined {
    return this.#holders.get(topic);
  }

  isPublic(topic: Topic): boolean {
    return allows(this.#publicChannels, topic);
  }

  add(client: Client): void {
    this.clients.set(client.socket, client);
    this.#index(client);
  }

  /** Call it after changing a client's state. */
  update(client: Client): void {
    if (client.closed) return;
    client.save();
    this.#index(client);
  }

  measure(client: Client): number {
    const buffered = client.closed ? 0 : (client.socket.bufferedAmount ?? 0);
    this.bufferedBytes += buffered - client.buffered;
    client.buffered = buffered;
    return buffered;
  }

  close(client: Client, code?: number, reason?: string): void {
    if (client.closed) return;
    client.closed = true;
    client.leaving?.abort();
    closeSocket(client.socket, code, reason);
    this.clients.delete(client.socket);
    this.measure(client);
    client.state.topics = [];
    client.state.waiting = [];
    this.#index(client);
    this.#counted.delete(client);
    if (!this.clients.size) this.#listener.emptied();
  }

  /** A close and not a refusal: a client that slept through the expiry then resumes with a fresh token. */
  expire(client: Client): void {
    this.close(client, CloseCode.tokenExpired, "The token has expired. Connect again with a fresh one.");
  }

  #index(client: Client): void {
    const { held, state } = client;
    const keys = new Set(held.map(topicKey));
    for (const topic of this.#counted.get(client) ?? []) {
      const holders = this.#holders.get(topic);
      if (keys.has(topicKey(topic)) || !holders?.delete(client) || holders.size) continue;
      this.#holders.delete(topic);
      this.#listener.unwanted(topic);
    }
    for (const topic of held) {
      if (!this.#holders.get(topic)?.add(client)) this.#holders.set(topic, new Set([client]));
    }
    this.#counted.set(client, held);
    this.audience.place(client, state.topics);
    if (state.waiting.length) this.waiting.add(client);
    else this.waiting.delete(client);
    const needsToken = held.some((topic) => !this.isPublic(topic));
    client.deadline = (needsToken ? state.expiresAt : undefined) ?? Number.POSITIVE_INFINITY;
  }
}
