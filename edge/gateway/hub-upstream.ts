// The Hub as a gateway's upstream: turns the gateway's calls into frames on the link, and the Hub's frames into calls.
import type { Topic } from "../../src/core/topics.ts";
import { GatewayCore } from "../../src/gateway/core.ts";
import type { Upstream } from "../../src/gateway/host.ts";
import { QuestionLanes } from "../../src/gateway/question-lanes.ts";
import type { VerifyToken } from "../../src/gateway/tokens.ts";
import { type Answer, isAboutPast, type Question, refusal } from "../../src/protocol/bridge-frames.ts";
import { type DownFrame, LINK_CREDIT_BYTES } from "../link-frames.ts";
import type { Settings } from "../settings.ts";
import { HubLink, type SendUp } from "./hub-link.ts";
import type { StoredGatewayState } from "./stored-state.ts";

interface HubUpstreamContext {
  readonly settings: Settings;
  readonly state: StoredGatewayState;
  readonly verifyToken: VerifyToken;
  dial(): Promise<Response>;
  onExhausted(): void;
}

/** The Hub holds a page for each open question, so this bounds what it holds for a Gateway that reads slowly. */
const MAX_OUTSTANDING_QUESTIONS = 16;

/** During a deploy the Hub may still run older code, which would never answer. */
const refuseForOlderHub = (question: Question): Answer | undefined =>
  isAboutPast(question)
    ? undefined
    : refusal("UNSUPPORTED", "The Hub runs an older pgherald. Try again when the deploy has finished.");

export class HubUpstream implements Upstream {
  /** The gateway that this upstream feeds. */
  readonly gateway: GatewayCore;
  readonly link: HubLink;
  readonly #state: StoredGatewayState;
  readonly #questions = new QuestionLanes(() => ({ maxOutstanding: MAX_OUTSTANDING_QUESTIONS }));
  /** The open link, and how much of its text has been sent on since the Hub was last given credit. */
  #open: { readonly send: SendUp; spent: number; greeted?: boolean } | undefined;
  /** How far the Hub has sent the stream. The sessions may not have been sent all of it yet. */
  #received: string | undefined;

  constructor({ settings, state, verifyToken, dial, onExhausted }: HubUpstreamContext) {
    this.#state = state;
    this.#received = state.stored.cursor;
    this.gateway = new GatewayCore(
      {
        settings,
        verifyToken,
        upstream: this,
        onExhausted,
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
        ended: (parked) => this.#ended(parked),
        failed: () => this.#setUp(false),
        rest: () => (this.#isBusy() ? undefined : { empty: !this.gateway.sessions.size }),
      },
      settings.parkAfterMs,
    );
  }

  // With no open link, `follow` and `drop` only start one. Each new link begins by naming every topic that is wanted.

  follow(topics: Topic[]): void {
    this.link.use()?.({ type: "sync", topics });
  }

  drop(topics: Topic[]): void {
    this.link.use()?.({ type: "drop", topics });
  }

  ask(question: Question, signal: AbortSignal): Promise<Answer> {
    this.link.use();
    return this.#questions.ask(question, { signal });
  }

  /** While Postgres is away, a subscription may wait for hours. That must not keep the Gateway from parking. */
  #isBusy(): boolean {
    const subscribing = this.gateway.sessions.waiting.size > 0 && this.#state.stored.up;
    return subscribing || this.gateway.isSending || this.#questions.waiting > 0;
  }

  #recordCursor(): void {
    this.#state.record(this.gateway.cursor, this.link.parked && !this.gateway.isSending);
  }

  #opened(send: SendUp): void {
    const { gateway } = this;
    this.#open = { send, spent: 0 };
    send({
      type: "hello",
      name: this.#state.stored.name,
      cursor: this.#received,
      topics: gateway.sessions.subscribedTopics,
    });
    gateway.cancelFollow();
    // Not through `follow`, which counts as traffic: a link that only checks in must be able to park at once.
    const topics = gateway.takeTopicsToFollow();
    if (topics) send({ type: "sync", topics });
    this.#questions.connect(send);
    this.#recordCursor();
  }

  #ended(parked: boolean): void {
    this.#open = undefined;
    this.gateway.cancelFollow();
    this.#questions.connect(undefined);
    if (!parked) this.#state.stored.counts.reconnects++;
    else if (this.#isBusy()) this.link.use();
    this.#recordCursor();
  }

  #receive(frame: DownFrame, bytes: number): void {
    const { gateway } = this;
    const open = this.#open;
    if ("cursor" in frame && frame.type !== "answer") this.#received = frame.cursor ?? this.#received;
    if (frame.type === "status" && open && !open.greeted) {
      open.greeted = true;
      if (!frame.passesOn) this.#questions.connect(open.send, refuseForOlderHub);
    }
    if (frame.type === "answer") this.#questions.answer(frame.id, frame);
    else if (frame.type === "status") this.#setUp(frame.up);
    else if (frame.type === "refused") gateway.refuse(frame.topic, frame.code);
    else if (frame.type === "synced") gateway.confirmFollow(frame.cursor, frame.durable);
    else if (frame.type === "parked") gateway.deliver([], frame.cursor);
    else {
      gateway.deliver(frame.events, frame.cursor, () => {
        if (!open || open !== this.#open) return;
        open.spent += bytes;
        if (open.spent < LINK_CREDIT_BYTES / 4) return;
        open.send({ type: "credit", bytes: open.spent });
        open.spent = 0;
      });
    }
  }

  #setUp(up: boolean): void {
    if (this.gateway.setUp(up)) this.#state.save();
  }
}
