// The Gateways as the Hub knows them: their links, and whether to send to each or to wake it.
import type { Entry } from "../../src/core/driver.ts";
import type { ErrorCode } from "../../src/core/errors.ts";
import type { Topic } from "../../src/core/topics.ts";
import { CloseCode } from "../../src/protocol/client-frames.ts";
import { roomOf, type SignalsFrame } from "../../src/protocol/rooms.ts";
import { LINK_VERSION, RENEW, type UpFrame } from "../link-frames.ts";
import { closeSocket } from "../sockets.ts";
import type { Followed, FollowedTopics } from "./followed-topics.ts";
import { GatewayLink, type LinkContext } from "./gateway-link.ts";
import { SignalRoutes } from "./signal-routes.ts";
import { EVERYTHING } from "./stream.ts";
import { type ChannelKeys, keysOf } from "./topic-filter.ts";

interface GatewaysContext extends LinkContext {
  readonly followedTopics: FollowedTopics;
  /** What clients are told about the source. */
  isReachable(): boolean;
  /** Whether the source is one that knows rooms. */
  hasRooms(): boolean;
  signalSource(frame: SignalsFrame): void;
  /** The one-way call that makes a Gateway dial. */
  wake(name: string): Promise<unknown>;
}

export class Gateways {
  readonly signals: SignalRoutes;
  readonly #context: GatewaysContext;
  /** By the Gateway's name. A Gateway that has an interest and no link is parked. */
  readonly #links = new Map<string, GatewayLink>();
  /** Those that were called and have not dialled yet. */
  readonly #woken = new Set<string>();

  constructor(context: GatewaysContext) {
    this.#context = context;
    const { followedTopics } = context;
    this.signals = new SignalRoutes({ followedTopics, links: this.#links, wake: (name) => this.wake(name) });
  }

  /** How many of the ring's entries the slowest link has yet to pass. */
  get lag(): number {
    return Math.max(
      0,
      ...[...this.#links.values()].map((link) => this.#context.stream.countAfter(link.cursor)),
    );
  }

  /** Whether some link has topics that wait for a source. */
  get undecided(): boolean {
    return [...this.#links.values()].some((link) => link.undecided);
  }

  receive(socket: WebSocket, frame: UpFrame): void {
    const link = this.#linkOn(socket);
    if (frame.type === "hello") this.#greet(socket, frame);
    else if (!link) return;
    else if (frame.type === "sync") link.sync(frame.topics, this.#want(link, frame.topics));
    else if (frame.type === "drop")
      link.drop(frame.topics.map((each) => this.#context.followedTopics.get(each)));
    else if (frame.type === "credit") link.credit(frame.bytes);
    else if (frame.type === "ask" || frame.type === "cancel") link.answer(frame);
    else if (frame.type === "park") this.#parkSoon(link, frame.empty);
    else if (frame.type === "signals") {
      this.signals.route(frame.signals, link.name);
      this.#context.signalSource(frame);
    }
  }

  /** A link ended without parking, so the Gateway's place is unknown until it dials again. */
  lose(socket: WebSocket): void {
    const name = socket.deserializeAttachment() as string | null;
    const link = this.#linkOn(socket);
    if (link) this.#unlink(link, CloseCode.restart);
    else closeSocket(socket, CloseCode.restart);
    if (name && !this.#links.has(name)) this.wake(name);
  }

  /** Hands each Gateway its share of a new batch. `undefined` stands for entries that were skipped. */
  route(entries: readonly Entry[] | undefined): void {
    const { followedTopics, interests } = this.#context;
    if (!entries) {
      for (const link of this.#links.values()) link.restart();
      this.#wakeParked();
      return;
    }
    const shares = new Map<GatewayLink, Entry[]>();
    const give = (name: string, entry: Entry, followed?: Followed): void => {
      const link = this.#links.get(name);
      if (!link) this.wake(name);
      if (!link || !(followed ? link.active.has(followed) : link.active.size)) return;
      const share = shares.get(link);
      if (!share) shares.set(link, [entry]);
      else if (share.at(-1) !== entry) share.push(entry);
    };
    for (const entry of entries) {
      if (entry.type === "gap") {
        for (const name of interests.names) give(name, entry);
        continue;
      }
      let keys: ChannelKeys | undefined;
      const keysOnce = (): ChannelKeys => (keys ??= keysOf(entry.channel));
      for (const followed of followedTopics.match(entry.channel)) {
        for (const name of followed.gateways)
          if (interests.of(name).wants(followed, keysOnce)) give(name, entry, followed);
      }
    }
    for (const link of this.#links.values()) link.push(link.allTopics ? entries : (shares.get(link) ?? []));
  }

  /** Lets every link go on as far as it now can. */
  pump(): void {
    for (const link of this.#links.values()) link.pump();
  }

  /** Ends a topic that the source will not listen to. A Gateway that is not told now asks again, and hears of it then. */
  refuse(followed: Followed, given: ErrorCode): void {
    const { followedTopics, interests } = this.#context;
    // An older bridge takes a room's channel for one that is not on its allow-list.
    const code = roomOf(followed.topic) && !this.#context.hasRooms() ? "UNSUPPORTED" : given;
    interests.allowList?.remove(followed.topic);
    for (const name of [...followed.gateways]) {
      const interest = interests.of(name);
      const link = this.#links.get(name);
      const wasEntry = interest.allowListEntries.delete(followed);
      interest.drop(followed);
      if (link && !wasEntry) {
        link.forget(followed);
        link.send({ type: "refused", topic: followed.topic, code });
      } else this.#renew(name);
    }
    followedTopics.end(followed);
  }

  /** A source has attached. Links that waited for its allow-list, or that went by the former one, start again. */
  renewForSource(): void {
    for (const link of [...this.#links.values()])
      if (link.undecided || link.allTopics) this.#renew(link.name);
  }

  /** Tells every Gateway that the source came or went. */
  announce(): void {
    const up = this.#context.isReachable();
    for (const link of [...this.#links.values()]) {
      link.send({ type: "status", up });
      if (!up) link.stopWaiting();
    }
    this.#wakeParked();
  }

  wake(name: string): void {
    if (this.#woken.has(name)) return;
    this.#woken.add(name);
    this.#context
      .wake(name)
      .catch((error) => console.error(`pgherald: waking Gateway ${name} failed:`, error));
  }

  /** Calls again the Gateways that did not dial, and has stale filters made afresh. */
  tidy(): void {
    const { interests } = this.#context;
    for (const name of [...this.#woken]) {
      this.#woken.delete(name);
      if (interests.has(name)) this.wake(name);
    }
    for (const link of [...this.#links.values()])
      if (!link.allTopics && interests.isStale(link.interest)) this.#renew(link.name);
  }

  #linkOn(socket: WebSocket): GatewayLink | undefined {
    const link = this.#links.get(socket.deserializeAttachment() as string);
    return link?.socket === socket ? link : undefined;
  }

  #wakeParked(): void {
    for (const name of this.#context.interests.names) if (!this.#links.has(name)) this.wake(name);
  }

  /** Makes a Gateway dial, and so name its topics again. */
  #renew(name: string): void {
    const link = this.#links.get(name);
    if (link) this.#unlink(link, RENEW);
    else this.wake(name);
  }

  #greet(socket: WebSocket, { version = 1, name, cursor, topics, wide }: UpFrame & { type: "hello" }): void {
    const { interests, stream } = this.#context;
    const former = this.#links.get(name);
    if (former) this.#unlink(former, CloseCode.restart);
    this.#woken.delete(name);
    // The name says whom to wake if this link ends after the Hub has lost its memory.
    socket.serializeAttachment(name);
    const interest = interests.of(name);
    const link = new GatewayLink(interest, socket, cursor, this.#context);
    link.version = version;
    this.#links.set(name, link);
    // What the Gateway no longer wants goes first, to make room for what it does.
    interest.retain(topics);
    if (wide && cursor && interests.allowList && this.#context.isUp()) {
      const { entries } = interests.allowList;
      link.allTopics = stream.progress.durable ? entries : [EVERYTHING];
      for (const entry of entries) link.active.add(interest.wantThrough(entry));
    }
    if (version > 1) {
      const widening = link.allTopics && {
        since: link.wholeSince(topics),
        start: stream.cursorWithin(wide ?? 0),
      };
      link.send({ type: "welcome", version: Math.min(version, LINK_VERSION), wide: widening });
    }
    link.send({ type: "status", up: this.#context.isReachable() });
    for (const followed of this.#want(link, topics)) link.active.add(followed);
    link.pump();
    this.signals.linked(name);
  }

  /**
   * Parking would throw away a page that is being read for the Gateway. After a restore, only that page shows that its
   * cursor is no longer valid: by its number, it is hasPendingWork nothing, and so it would not be woken.
   */
  #parkSoon(link: GatewayLink, empty: boolean): void {
    if (empty || !this.#context.isReachable()) this.#park(link, empty);
    else link.afterRead(() => this.#park(link, false));
  }

  #park(link: GatewayLink, empty: boolean): void {
    if (this.#links.get(link.name) !== link) return;
    const { interest } = link;
    link.send({ type: "parked", cursor: link.cursor });
    this.#unlink(link, 1000);
    if (empty) {
      this.#context.interests.remove(interest);
      return;
    }
    this.#context.interests.save(interest);
    // While the source is away nothing can be done for the Gateway, and the source's return wakes every one.
    const wantsAny = link.undecided || interest.topics.size || interest.allowListEntries.size;
    if (link.hasPendingWork && this.#context.isReachable() && wantsAny) this.wake(link.name);
  }

  #unlink(link: GatewayLink, code: number): void {
    this.#links.delete(link.name);
    link.end();
    link.socket.serializeAttachment(null);
    closeSocket(link.socket, code);
  }

  #want(link: GatewayLink, topics: readonly Topic[]): Set<Followed> {
    const { interests } = this.#context;
    const { followed, refused, undecided } = interests.want(link.interest, topics, !!link.allTopics);
    // There is always room for what a durable source allows, so a topic that finds none is outside its allow-list.
    // That does not hold for a room, which no entry of the list stands for.
    for (const topic of refused) {
      const isOutside = interests.allowList?.entries.length && !roomOf(topic);
      link.send({ type: "refused", topic, code: isOutside ? "FORBIDDEN" : "LIMIT_EXCEEDED" });
    }
    link.undecided ||= undecided;
    return followed;
  }
}
