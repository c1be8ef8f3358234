// Hands each Gateway the signals of its rooms. They are held in memory only, and only while a Gateway wakes.
import { ROOM_PREFIX } from "../../src/core/topics.ts";
import { SignalQueue } from "../../src/gateway/rooms/signal-queue.ts";
import type { Signal } from "../../src/protocol/rooms.ts";
import type { FollowedTopics } from "./followed-topics.ts";
import type { GatewayLink } from "./gateway-link.ts";

interface SignalRoutesContext {
  readonly followedTopics: FollowedTopics;
  readonly links: ReadonlyMap<string, GatewayLink>;
  wake(name: string): void;
}

export class SignalRoutes {
  readonly #context: SignalRoutesContext;
  /** By the Gateway's name. */
  readonly #queues = new Map<string, SignalQueue>();

  constructor(context: SignalRoutesContext) {
    this.#context = context;
  }

  /** `sender` is the Gateway that they came from, which has served its own members. */
  route(signals: readonly Signal[], sender?: string): void {
    const { followedTopics, links, wake } = this.#context;
    for (const signal of signals) {
      for (const name of followedTopics.get(ROOM_PREFIX + signal[0])?.gateways ?? []) {
        if (name === sender) continue;
        if (!links.has(name)) wake(name);
        this.#queueOf(name).push([signal]);
      }
    }
  }

  linked(name: string): void {
    this.#queues.get(name)?.flush();
  }

  #queueOf(name: string): SignalQueue {
    const { links } = this.#context;
    const send = (signals: Signal[]): number => {
      links.get(name)?.sendSignals(signals);
      return 0;
    };
    const queue = this.#queues.get(name) ?? new SignalQueue(send, () => links.has(name));
    this.#queues.set(name, queue);
    return queue;
  }
}
