// The Hub as a gateway's upstream: turns the gateway's calls into frames on the link, and the Hub's frames into calls.
import type { Entry } from "../../src/core/driver.ts";
import { type Topic, topicKey } from "../../src/core/topics.ts";
import type { RefusalStore } from "../../src/gateway/access/refusal-record.ts";
import type { VerifyToken } from "../../src/gateway/access/tokens.ts";
import { GatewayCore } from "../../src/gateway/core.ts";
import type { Upstream } from "../../src/gateway/host.ts";
import { SignalQueue } from "../../src/gateway/rooms/signal-queue.ts";
import { sweepIntervalMs } from "../../src/gateway/settings.ts";
import { type Answer, isAboutPast, type Question, refusal } from "../../src/protocol/bridge-frames.ts";
import type { Signal } from "../../src/protocol/rooms.ts";
import { sharingEqual } from "../../src/questions/equal-questions.ts";
import { QuestionLink } from "../../src/questions/question-link.ts";
import { type DownFrame, LINK_CREDIT_BYTES, LINK_VERSION } from "../link-frames.ts";
import type { Settings } from "../settings.ts";
import { HubLink, type SendUp } from "./hub-link.ts";
import { Resumes } from "./resumes.ts";
import type { StoredGatewayState } from "./stored-state.ts";

interface HubUpstreamContext {
  readonly settings: Settings;
  readonly state: StoredGatewayState;
  readonly verifyToken: VerifyToken;
  readonly refusalStore?: RefusalStore;
  dial(): Promise<Response>;
  onExhausted(): void;
}

/** The Hub holds a page for each open question, so this bounds what it holds for a Gateway that reads slowly. */
const OPEN_QUESTIONS = 32;
/** The Hub handles about a thousand frames a second from all its Gateways, so signals share them. */
const SIGNALS_PAUSE_MS = 20;

/** During a deploy the Hub may still run older code, which would never answer. */
const refuseForOlderHub = (question: Question): Answer | undefined =>
  isAboutPast(question)
    ? undefined
    : refusal("UNSUPPORTED", "The Hub runs an older pgherald. Try again when the deploy has finished.");

interface OpenLink {
  readonly send: SendUp;
  /** How much of the link's text has been sent on to clients since the Hub was last given credit. */
  spent: number;
  /** Unknown until the Hub's first frame. */
  version?: number;
  /** The topics of the outstanding `sync` that are still wanted, by their keys. */
  syncing: Map<string, Topic>;
}

export class HubUpstream implements Upstream {
  /** The gateway that this upstream feeds. */
  readonly gateway: GatewayCore;
  readonly link: HubLink;
  readonly #state: StoredGatewayState;
  readonly #questions = new QuestionLink(OPEN_QUESTIONS);
  readonly #askOnce = sharingEqual((question, asking) => this.#questions.ask(question, asking));
  readonly #resumes: Resumes;
  readonly #ringBytes: number;
  readonly #signals = new SignalQueue(
    (signals) => {
      this.link.use()?.({ type: "signals", signals });
      return SIGNALS_PAUSE_MS;
    },
    () => (this.#open?.version ?? 0) >= 3 && !!this.link.use(),
  );
  #open: OpenLink | undefined;
  /** How far the Hub has sent the stream. The sessions may not have been sent all of it yet. */
  #received: string | undefined;

  constructor({ settings, state, verifyToken, refusalStore, dial, onExhausted }: HubUpstreamContext) {
    this.#state = state;
    this.#received = state.stored.cursor;
    this.#ringBytes = settings.ringBytes;
    this.#resumes = new Resumes(settings, {
      ask: (question, signal, asker) => this.#askHub(question, signal, asker),
      redial: () => this.link.redial(),
    });
    this.#resumes.ring.add([], this.#received);
    this.gateway = new GatewayCore(
      {
        settings,
        verifyToken,
        refusalStore,
        upstream: this,
        onExhausted,
        onLease: () => state.save(),
        renewsLeaseMs: sweepIntervalMs(settings),
        onSent: () => this.#recordCursor(),
        // The Hub forgets a Gateway only when that Gateway parks with no sockets.
        onEmpty: () => void this.link.use(),
      },
      state.stored,
      state.stored.cursor,
    );
    this.link = new HubLink(
      {
        dial,
        opened: (send) => this.#opened(send),
        receive: (frame, bytes) => this.#receive(frame, bytes),
        ended: (how) => this.#ended(how),
        failed: () => this.#setUp(false),
        rest: () => (this.#isBusy() ? undefined : { empty: !this.gateway.sessions.size }),
      },
      settings.parkAfterMs,
    );
  }

  // With no open link, `follow` and `drop` only start one. Each new link begins by naming every topic that is wanted.

  follow(topics: Topic[]): void {
    if (this.link.use()) this.#sync(topics);
  }

  drop(topics: Topic[]): void {
    for (const topic of topics) this.#forget(topic);
    this.link.use()?.({ type: "drop", topics });
  }

  ask(question: Question, signal: AbortSignal, asker?: string): Promise<Answer> {
    return question.type === "read"
      ? this.#resumes.read(question, signal, asker)
      : this.#askHub(question, signal, asker);
  }

  signal(signals: readonly Signal[]): void {
    this.link.use();
    this.#signals.push(signals);
  }

  #askHub(question: Question, signal: AbortSignal, asker?: string): Promise<Answer> {
    this.link.use();
    return this.#askOnce(question, { signal, asker });
  }

  #sync(topics: Topic[]): void {
    if (!this.#open) return;
    this.#open.syncing = new Map(topics.map((topic) => [topicKey(topic), topic]));
    this.#open.send({ type: "sync", topics });
  }

  /** The link no longer carries `topic`, so the ring must not answer for it. */
  #forget(topic: Topic): void {
    this.#open?.syncing.delete(topicKey(topic));
    this.#resumes.ring.unfollow(topic);
  }

  /** While Postgres is away, a subscription may wait for hours. That must not keep the Gateway from parking. */
  #isBusy(): boolean {
    const subscribing = this.gateway.sessions.waiting.size > 0 && this.#state.stored.up;
    return (
      subscribing || this.gateway.isSending || this.gateway.rooms.isWriting || this.#questions.waiting > 0
    );
  }

  #recordCursor(): void {
    this.#state.record(this.gateway.cursor, this.link.parked && !this.gateway.isSending);
  }

  #opened(send: SendUp): void {
    const { gateway } = this;
    const { ring } = this.#resumes;
    const held = gateway.sessions.subscribedTopics;
    this.#open = { send, spent: 0, syncing: new Map() };
    ring.retain(held);
    for (const topic of held) ring.follow(topic);
    send({
      type: "hello",
      version: LINK_VERSION,
      name: this.#state.stored.name,
      cursor: this.#received,
      topics: held,
      // A quarter of the ring is left for what arrives during the fill.
      wide: this.#resumes.greeting() ? this.#ringBytes * 0.75 : undefined,
    });
    gateway.cancelFollow();
    // Not through `follow`, which counts as traffic: a link that only checks in must be able to park at once.
    const topics = gateway.takeTopicsToFollow();
    if (topics) this.#sync(topics);
    this.#questions.connect(send);
    this.#recordCursor();
  }

  #ended(how: "parked" | "renewed" | "lost"): void {
    this.#open = undefined;
    this.#resumes.ended();
    this.gateway.cancelFollow();
    this.#questions.connect(undefined);
    if (how === "lost") this.#state.stored.counts.reconnects++;
    else if (how === "parked" && this.#isBusy()) this.link.use();
    this.#recordCursor();
  }

  #receive(frame: DownFrame, bytes: number): void {
    const { gateway } = this;
    const open = this.#open as OpenLink;
    if (!open.version) this.#greeted(open, frame);
    if (frame.type === "answer") this.#questions.answer(frame.id, frame);
    else if (frame.type === "signals") gateway.rooms.signals.deliver(frame.signals);
    else if (frame.type === "status") this.#setUp(frame.up);
    else if (frame.type === "refused") {
      this.#forget(frame.topic);
      gateway.refuse(frame.topic, frame.code);
    } else if (frame.type === "synced") this.#synced(open, frame);
    else if (frame.type === "parked") {
      this.#advance([], frame.cursor);
      gateway.deliver([], frame.cursor);
    } else if (frame.type === "events") {
      this.#advance(frame.events, frame.cursor);
      gateway.deliver(frame.events, frame.cursor, () => this.#credit(open, bytes));
      this.#resumes.narrowIfCalm();
    }
  }

  #greeted(open: OpenLink, first: DownFrame): void {
    const welcome = first.type === "welcome" ? first : undefined;
    open.version = welcome?.version ?? 1;
    if (open.version < 2) this.#questions.connect(open.send, refuseForOlderHub);
    this.#resumes.greeted(welcome?.wide);
    this.#signals.flush();
  }

  #synced(open: OpenLink, { cursor, durable, since = [] }: DownFrame & { type: "synced" }): void {
    const { ring } = this.#resumes;
    this.#advance([], cursor);
    for (const topic of open.syncing.values()) ring.follow(topic);
    for (const [topic, seq] of since) if (open.syncing.has(topicKey(topic))) ring.follow(topic, seq);
    open.syncing.clear();
    this.gateway.confirmFollow(cursor, durable);
  }

  #advance(entries: readonly Entry[], cursor: string | undefined): void {
    this.#received = cursor ?? this.#received;
    this.#resumes.ring.add(entries, cursor);
  }

  #credit(open: OpenLink, bytes: number): void {
    open.spent += bytes;
    if (open !== this.#open || open.spent < LINK_CREDIT_BYTES / 4) return;
    open.send({ type: "credit", bytes: open.spent });
    open.spent = 0;
  }

  #setUp(up: boolean): void {
    if (this.gateway.setUp(up)) this.#state.save();
  }
}
