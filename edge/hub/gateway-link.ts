// The Hub's end of one Gateway's link: sends it the stream from its own cursor, no faster than it gives credit.

import { sleep } from "../../src/core/async/time.ts";
import { isAtOrBefore } from "../../src/core/cursor.ts";
import type { Entry } from "../../src/core/driver.ts";
import type { Topic } from "../../src/core/topics.ts";
import type { Answer, Question } from "../../src/protocol/bridge-frames.ts";
import { CloseCode } from "../../src/protocol/client-frames.ts";
import { type DownFrame, LINK_CREDIT_BYTES, type WholeSince } from "../link-frames.ts";
import { closeSocket, isOpen, sendText } from "../sockets.ts";
import type { Followed } from "./followed-topics.ts";
import type { GatewayInterest } from "./gateway-interest.ts";
import { EVERYTHING, type History } from "./history.ts";
import type { Interests } from "./interests.ts";
import type { Stream } from "./stream.ts";

const PAGE_ENTRIES = 2000;
const ASK_AGAIN_MS = 100;

export interface LinkContext {
  readonly stream: Stream;
  readonly history: History;
  readonly interests: Interests;
  /** Whether Postgres is listening now. */
  isUp(): boolean;
}

export class GatewayLink {
  readonly name: string;
  readonly interest: GatewayInterest;
  readonly socket: WebSocket;
  /** What the link carries. A topic joins only at a cursor from which the stream is complete for it. */
  readonly active = new Set<Followed>();
  cursor: string | undefined;
  /** Whether it stands at the head, so that each new batch can go straight to it. */
  current = false;
  /** For a wide link, the topics that stand for everything it carries. */
  wide: readonly Topic[] | undefined;
  /** Whether some of its topics wait for a source. The link then stands still, and is renewed when one attaches. */
  undecided = false;
  /** Withdraws its clients' questions. */
  readonly ended = new AbortController();
  readonly #context: LinkContext;
  /** The outstanding `sync`. `target` is where the head stood once all its topics were listened to. */
  #sync:
    | { readonly named: readonly Topic[]; readonly topics: Set<Followed>; target?: string | undefined }
    | undefined;
  #credit = LINK_CREDIT_BYTES;
  #reading = false;
  #afterRead: (() => void) | undefined;
  /** Set while the link's cursor is known to be of the source's history. It is a new object after each restart. */
  #verified: object | undefined;

  constructor(
    interest: GatewayInterest,
    socket: WebSocket,
    cursor: string | undefined,
    context: LinkContext,
  ) {
    this.name = interest.name;
    this.interest = interest;
    this.socket = socket;
    this.cursor = cursor;
    this.#context = context;
  }

  /** Whether the Gateway would be kept waiting for something if it parked now. */
  get owed(): boolean {
    return (
      this.undecided ||
      !!this.#sync ||
      !(this.current || isAtOrBefore(this.#context.stream.head, this.cursor))
    );
  }

  /** Runs `step` once the page that is being read has been sent, or now if there is none. */
  afterRead(step: () => void): void {
    if (this.#reading) this.#afterRead = step;
    else step();
  }

  /** Runs the step that waits for a page, without waiting any longer. */
  stopWaiting(): void {
    const step = this.#afterRead;
    this.#afterRead = undefined;
    step?.();
  }

  send(frame: DownFrame): void {
    sendText(this.socket, JSON.stringify(frame));
  }

  /** Starts carrying `topics`, which serve those that the Gateway has `named`. */
  sync(named: readonly Topic[], topics: Set<Followed>): void {
    this.#sync = { named, topics };
    void this.pump();
  }

  drop(topics: readonly (Followed | undefined)[]): void {
    for (const followed of topics) if (this.interest.drop(followed)) this.forget(followed);
    void this.pump();
  }

  async answer(id: number, asked: Question): Promise<void> {
    const isFill = asked.type === "read" && !asked.topics.length;
    const question = isFill ? this.wide && { ...asked, topics: this.wide } : asked;
    const answer = question && (await this.#answerInStep(question));
    this.send({ ...(answer ?? { failed: true }), type: "answer", id });
  }

  /** A wide link has all of a topic that the allow-list covers. With NOTIFY it has a topic from its LISTEN on. */
  wholeSince(topics: readonly Topic[]): WholeSince {
    const { history, interests } = this.#context;
    return topics.flatMap((topic): WholeSince => {
      if (!this.wide?.includes(EVERYTHING)) return interests.allowList?.coverOf(topic) ? [[topic, 0]] : [];
      const since = history.since(topic);
      return Number.isFinite(since) ? [[topic, since]] : [];
    });
  }

  forget(followed: Followed): void {
    this.active.delete(followed);
    this.#sync?.topics.delete(followed);
  }

  /** The stream has started anew, perhaps on a restored database. */
  restart(): void {
    this.current = false;
    this.#verified = undefined;
  }

  credit(bytes: number): void {
    this.#credit += bytes;
    void this.pump();
  }

  /** Sends a current link its share of a new batch, which may be nothing. */
  push(entries: readonly Entry[] | undefined, head: string): void {
    if (entries && this.#credit <= 0) this.current = false;
    else this.#sendEvents(entries ?? [], head);
  }

  /** Catches up as far as credit and the source allow, and answers the `sync` when it can. */
  async pump(): Promise<void> {
    if (this.#reading || this.undecided) return;
    const { stream, history } = this.#context;
    while (!this.current && isOpen(this.socket) && stream.head) {
      // A gap may be sent only once Postgres listens again, so that a reload on it is safe.
      for (const { since } of this.active) if (!since) return;
      if (!this.active.size && !this.wide) this.cursor = stream.head;
      this.current = this.cursor === stream.head;
      if (this.current) this.#verified ??= {};
      if (this.current || this.#credit <= 0 || history.mayReturn(this.cursor)) break;

      const topics = [...this.active].map(({ topic }) => topic);
      if (this.wide?.includes(EVERYTHING)) topics.push(EVERYTHING);
      this.#reading = true;
      const { page } = await history.answer(
        { type: "read", topics, after: this.cursor ?? "", limit: PAGE_ENTRIES },
        (question) => history.questions.ask(question, { urgent: true }),
      );
      this.#reading = false;
      if (!page) return closeSocket(this.socket, CloseCode.restart, "The log could not be read.");
      this.#sendEvents(this.interest.share(page.entries, !!this.wide), page.cursor);
      this.#verified ??= {};
      this.#answerSync();
      this.stopWaiting();
      // The log may be ahead of the Hub. Then the link waits where it is for the head to pass.
      if (this.cursor !== stream.head && isAtOrBefore(stream.head, this.cursor)) return;
    }
    this.#answerSync();
  }

  /**
   * After a restore, a page of the log or of rows must not overtake the gap that tells of it. A client would join that
   * page to a stream of the former history. So an answer that may have done so is dropped, and asked for again.
   */
  async #answerInStep(question: Question): Promise<Answer> {
    const { history, stream, isUp } = this.#context;
    const { signal } = this.ended;
    for (;;) {
      const verified = this.#verified;
      let isAhead = false;
      const answer = await history.answer(question, async (asked) => {
        const answered = await history.questions.ask(asked, { signal });
        // A new source can answer before its first batch, which is what restarts the stream.
        isAhead = !isUp();
        return answered;
      });
      const isPage = stream.progress.durable && (answer.page || answer.rows);
      if (!isPage || (verified && verified === this.#verified && !isAhead)) return answer;
      await sleep(ASK_AGAIN_MS, signal);
      if (signal.aborted) return { failed: true };
    }
  }

  #sendEvents(events: readonly Entry[], cursor: string): void {
    this.cursor = cursor;
    if (!events.length) return;
    const text = JSON.stringify({ type: "events", events, cursor } satisfies DownFrame);
    this.#credit -= text.length;
    sendText(this.socket, text);
  }

  #answerSync(): void {
    const sync = this.#sync;
    const { head, durable } = this.#context.stream.progress;
    if (!sync || this.undecided) return;
    if (sync.topics.size) {
      if (!this.#context.isUp()) return;
      for (const { since } of sync.topics) if (!since) return;
      sync.target ??= head;
      if (!this.current && !isAtOrBefore(sync.target, this.cursor)) return;
    }
    for (const followed of sync.topics) this.active.add(followed);
    this.#sync = undefined;
    this.send({
      type: "synced",
      cursor: this.cursor,
      durable,
      since: this.wide && this.wholeSince(sync.named),
    });
  }
}
