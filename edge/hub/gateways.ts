// The Gateways as the Hub knows them: what each wants, and whether to send to it or to wake it.
import type { Entry } from "../../src/core/driver.ts";
import type { ErrorCode } from "../../src/core/errors.ts";
import type { Topic } from "../../src/core/topics.ts";
import { firstAfter, seqOf } from "../../src/gateway/window.ts";
import { CloseCode } from "../../src/protocol/client-frames.ts";
import type { UpFrame } from "../link-frames.ts";
import { closeSocket } from "../sockets.ts";
import type { Store } from "../store.ts";
import type { Followed, FollowedTopics } from "./followed-topics.ts";
import { GatewayLink, type LinkContext } from "./gateway-link.ts";

interface Member {
  readonly name: string;
  readonly topics: Set<Followed>;
  link?: GatewayLink | undefined;
  /** Whether `topics` differs from what is stored. It is stored only on parking: a link says it all again. */
  changed: boolean;
}

interface GatewaysContext extends LinkContext {
  readonly store: Store;
  readonly followedTopics: FollowedTopics;
  /** What clients are told about the source. */
  isReachable(): boolean;
  /** The one-way call that makes a Gateway dial. */
  wake(name: string): Promise<unknown>;
}

export class Gateways {
  readonly #context: GatewaysContext;
  readonly #members = new Map<string, Member>();
  readonly #links = new Map<WebSocket, GatewayLink>();
  /** Those that were called and have not dialled yet. */
  readonly #woken = new Set<string>();

  constructor(context: GatewaysContext) {
    this.#context = context;
    for (const { name, topics } of context.store.all<{ name: string; topics: Topic[] }>("gateway")) {
      const member: Member = { name, topics: new Set(), changed: false };
      this.#members.set(name, member);
      this.#want(member, topics);
      member.changed = false;
    }
  }

  get names(): string[] {
    return [...this.#members.keys()];
  }

  get lag(): number {
    const { window } = this.#context.stream;
    const slowest = Math.min(...[...this.#links.values()].map((link) => seqOf(link.cursor)));
    return window.size - firstAfter(window.kept, slowest);
  }

  receive(socket: WebSocket, frame: UpFrame): void {
    if (frame.type === "hello") {
      this.#greet(socket, frame);
      return;
    }
    const link = this.#links.get(socket);
    const member = link && this.#members.get(link.name);
    if (!link || !member) return;
    switch (frame.type) {
      case "sync":
        link.sync(this.#want(member, frame.topics));
        return;
      case "drop":
        for (const topic of frame.topics) this.#release(member, this.#context.followedTopics.get(topic));
        return void link.pump();
      case "credit":
        link.credit(frame.bytes);
        return;
      case "ask":
        return void this.#context.history
          .answer(frame.question, { signal: link.ended.signal })
          .then((answer) => link.send({ ...answer, type: "answer", id: frame.id }));
      case "park":
        this.#park(member, link, frame.empty);
        return;
    }
  }

  /** A link ended without parking, so the Gateway's place is unknown until it dials again. */
  lose(socket: WebSocket): void {
    const name = socket.deserializeAttachment() as string | null;
    const link = this.#links.get(socket);
    if (link) this.#unlink(link, CloseCode.restart);
    else closeSocket(socket, CloseCode.restart);
    if (name && !this.#members.get(name)?.link) this.wake(name);
  }

  /** Hands each Gateway its share of a new batch. `undefined` stands for entries that were skipped. */
  route(entries: readonly Entry[] | undefined): void {
    const { followedTopics, stream } = this.#context;
    const shares = new Map<GatewayLink, Entry[]>();
    const give = ({ name, link }: Member, entry: Entry, followed?: Followed): void => {
      if (!link) {
        this.wake(name);
        return;
      }
      if (!link.current || !(followed ? link.active.has(followed) : link.active.size)) return;
      const share = shares.get(link);
      if (!share) shares.set(link, [entry]);
      else if (share.at(-1) !== entry) share.push(entry);
    };
    for (const entry of entries ?? []) {
      if (entry.type === "gap") for (const member of this.#members.values()) give(member, entry);
      else {
        for (const followed of followedTopics.match(entry.channel)) {
          for (const name of followed.gateways) give(this.#members.get(name) as Member, entry, followed);
        }
      }
    }
    for (const link of this.#links.values()) {
      if (!entries) link.current = false;
      else if (link.current) link.push(shares.get(link), stream.head as string);
    }
    if (!entries) this.#wakeParked();
  }

  /** Lets every link go on as far as it now can. */
  pump(): void {
    for (const link of this.#links.values()) void link.pump();
  }

  /** Ends a topic that the source will not listen to. A parked Gateway asks again, and hears of it then. */
  refuse(followed: Followed, code: ErrorCode): void {
    for (const name of [...followed.gateways]) {
      const member = this.#members.get(name) as Member;
      this.#release(member, followed);
      if (member.link) member.link.send({ type: "refused", topic: followed.topic, code });
      else this.wake(name);
    }
    this.#context.followedTopics.end(followed);
  }

  /** Tells every Gateway that the source came or went. */
  announce(): void {
    for (const link of this.#links.values()) link.send({ type: "status", up: this.#context.isReachable() });
    this.#wakeParked();
  }

  wake(name: string): void {
    if (this.#woken.has(name)) return;
    this.#woken.add(name);
    this.#context
      .wake(name)
      .catch((error) => console.error(`pgherald: waking Gateway ${name} failed:`, error));
  }

  /** Calls again those that did not dial. */
  retryWakes(): void {
    for (const name of [...this.#woken]) {
      this.#woken.delete(name);
      if (this.#members.has(name)) this.wake(name);
    }
  }

  #wakeParked(): void {
    for (const { name, link } of this.#members.values()) if (!link) this.wake(name);
  }

  #greet(socket: WebSocket, { name, cursor, topics }: UpFrame & { type: "hello" }): void {
    const member = this.#members.get(name) ?? { name, topics: new Set(), changed: true };
    if (member.link) this.#unlink(member.link, CloseCode.restart);
    this.#members.set(name, member);
    this.#woken.delete(name);
    // Whom to wake if this link ends after the Hub has lost its memory.
    socket.serializeAttachment(name);
    const link = new GatewayLink(name, socket, cursor, this.#context);
    member.link = link;
    this.#links.set(socket, link);
    link.send({ type: "status", up: this.#context.isReachable(), passesOn: true });
    // What it no longer wants goes first, to make room for what it does.
    const kept = new Set(topics.map((topic) => this.#context.followedTopics.get(topic)));
    for (const followed of member.topics) if (!kept.has(followed)) this.#release(member, followed);
    for (const followed of this.#want(member, topics)) link.active.add(followed);
    void link.pump();
  }

  #park(member: Member, link: GatewayLink, empty: boolean): void {
    const { name } = member;
    const { store } = this.#context;
    link.send({ type: "parked", cursor: link.cursor });
    this.#unlink(link, 1000);
    if (empty) {
      for (const followed of member.topics) this.#release(member, followed);
      this.#members.delete(name);
      store.remove("gateway", name);
      return;
    }
    if (member.changed)
      store.put("gateway", name, { name, topics: [...member.topics].map(({ topic }) => topic) });
    member.changed = false;
    // With the source away nothing can be done for it, and the source's return wakes everyone.
    if (link.owed && this.#context.isReachable() && member.topics.size) this.wake(name);
  }

  #unlink(link: GatewayLink, code: number): void {
    this.#links.delete(link.socket);
    link.ended.abort();
    (this.#members.get(link.name) as Member).link = undefined;
    link.socket.serializeAttachment(null);
    closeSocket(link.socket, code);
  }

  #want(member: Member, topics: readonly Topic[]): Followed[] {
    return topics.flatMap((topic) => {
      const followed = this.#context.followedTopics.want(topic, member.name);
      if (!followed) member.link?.send({ type: "refused", topic, code: "LIMIT_EXCEEDED" });
      else if (!member.topics.has(followed)) {
        member.topics.add(followed);
        member.changed = true;
      }
      return followed ?? [];
    });
  }

  #release(member: Member, followed: Followed | undefined): void {
    if (!followed || !member.topics.delete(followed)) return;
    member.changed = true;
    member.link?.forget(followed);
    this.#context.followedTopics.release(followed, member.name);
  }
}
