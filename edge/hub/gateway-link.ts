// The Hub's end of one Gateway's link: sends it the stream from its own cursor, no faster than it gives credit.
import { isAtOrBefore } from "../../src/core/cursor.ts";
import type { Entry } from "../../src/core/driver.ts";
import { CloseCode } from "../../src/protocol/client-frames.ts";
import { type DownFrame, LINK_CREDIT_BYTES } from "../link-frames.ts";
import { closeSocket, isOpen, sendText } from "../sockets.ts";
import type { Followed } from "./followed-topics.ts";
import type { History } from "./history.ts";
import type { Stream } from "./stream.ts";

const PAGE_ENTRIES = 2000;

export interface LinkContext {
  readonly stream: Stream;
  readonly history: History;
  /** Whether Postgres is listening now. */
  isUp(): boolean;
}

export class GatewayLink {
  readonly name: string;
  readonly socket: WebSocket;
  /** What the link carries. A topic joins only at a cursor from which the stream is complete for it. */
  readonly active = new Set<Followed>();
  cursor: string | undefined;
  /** Whether it stands at the head, so that each new batch can go straight to it. */
  current = false;
  /** Withdraws its clients' questions. */
  readonly ended = new AbortController();
  readonly #context: LinkContext;
  /** The outstanding `sync`. `target` is where the head stood once all its topics were listened to. */
  #sync: { readonly topics: Set<Followed>; target?: string | undefined } | undefined;
  #credit = LINK_CREDIT_BYTES;
  #reading = false;

  constructor(name: string, socket: WebSocket, cursor: string | undefined, context: LinkContext) {
    this.name = name;
    this.socket = socket;
    this.cursor = cursor;
    this.#context = context;
  }

  /** Whether the Gateway would be kept waiting for something if it parked now. */
  get owed(): boolean {
    return !!this.#sync || !(this.current || isAtOrBefore(this.#context.stream.head, this.cursor));
  }

  send(frame: DownFrame): void {
    sendText(this.socket, JSON.stringify(frame));
  }

  sync(topics: Followed[]): void {
    this.#sync = { topics: new Set(topics) };
    void this.pump();
  }

  forget(followed: Followed): void {
    this.active.delete(followed);
    this.#sync?.topics.delete(followed);
  }

  credit(bytes: number): void {
    this.#credit += bytes;
    void this.pump();
  }

  /** A current link's share of a new batch, which may be nothing. */
  push(entries: readonly Entry[] | undefined, head: string): void {
    if (entries && this.#credit <= 0) this.current = false;
    else this.#sendEvents(entries ?? [], head);
  }

  /** Catches up as far as credit and the source allow, and answers the `sync` when it can. */
  async pump(): Promise<void> {
    if (this.#reading) return;
    const { stream, history } = this.#context;
    while (!this.current && isOpen(this.socket) && stream.head) {
      // A gap may be sent only once Postgres listens again, so that a reload on it is safe.
      for (const { since } of this.active) if (!since) return;
      if (!this.active.size) this.cursor = stream.head;
      this.current = this.cursor === stream.head;
      if (this.current || this.#credit <= 0 || history.mayReturn(this.cursor)) break;

      const topics = [...this.active].map(({ topic }) => topic);
      this.#reading = true;
      const { page } = await history.answer(
        { type: "read", topics, after: this.cursor ?? "", limit: PAGE_ENTRIES },
        { urgent: true },
      );
      this.#reading = false;
      if (!page) return closeSocket(this.socket, CloseCode.restart, "The log could not be read.");
      this.#sendEvents(page.entries, page.cursor);
      this.#answerSync();
      // The log may be ahead of the Hub. Then the link waits where it is for the head to pass.
      if (this.cursor !== stream.head && isAtOrBefore(stream.head, this.cursor)) return;
    }
    this.#answerSync();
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
    if (!sync) return;
    if (sync.topics.size) {
      if (!this.#context.isUp()) return;
      for (const { since } of sync.topics) if (!since) return;
      sync.target ??= head;
      if (!this.current && !isAtOrBefore(sync.target, this.cursor)) return;
    }
    for (const followed of sync.topics) this.active.add(followed);
    this.#sync = undefined;
    this.send({ type: "synced", cursor: this.cursor, durable });
  }
}
