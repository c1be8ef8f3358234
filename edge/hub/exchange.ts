// Joins the Hub's parts: takes batches from the one attached source, and sends it the Gateways' interest.
import type { Batch, BridgeFrame, Hello, HubFrame } from "../../src/protocol/bridge-frames.ts";
import { CloseCode } from "../../src/protocol/client-frames.ts";
import type { HubStats } from "../../src/protocol/reports.ts";
import type { Settings } from "../settings.ts";
import type { Shelf } from "../shelf.ts";
import { Gateways } from "./gateways.ts";
import { History } from "./history.ts";
import { Interest } from "./interest.ts";
import { Stream } from "./stream.ts";

/** What feeds the Hub: a bridge's socket, or in direct mode a relay in the same object. */
export interface Source {
  readonly hello: Hello;
  send(frame: HubFrame): void;
  close(code: number, reason: string): void;
}

export class Exchange {
  readonly gateways: Gateways;
  readonly #settings: Settings;
  readonly #stream: Stream;
  readonly #interest: Interest;
  readonly #history: History;
  #source: Source | undefined;
  /** Direct mode has no source until there is interest, which is no news for clients. A failure is. */
  #failing = false;
  /** What Gateways were last told. */
  #reachable: boolean;

  /** `source` is a bridge whose socket outlived a hibernation. */
  constructor(shelf: Shelf, settings: Settings, wake: (name: string) => Promise<unknown>, source?: Source) {
    this.#settings = settings;
    const stream = new Stream(shelf, settings);
    const interest = new Interest(shelf, settings);
    const history = new History(stream, interest, settings.logReadsPerSecond);
    this.#stream = stream;
    this.#interest = interest;
    this.#history = history;
    this.#source = source;
    this.#reachable = this.#isReachable();
    history.log.connect(source?.send);
    const isUp = (): boolean => this.#isUp();
    const isReachable = (): boolean => this.#isReachable();
    this.gateways = new Gateways({ shelf, stream, interest, history, wake, isUp, isReachable });
  }

  get source(): Source | undefined {
    return this.#source;
  }

  get hasInterest(): boolean {
    return this.#interest.size > 0;
  }

  /** Whether anything is left for `tidy` to do later. */
  get isIdle(): boolean {
    return !this.hasInterest && this.#stream.isEmpty;
  }

  attach(source: Source): void {
    const { session, acked } = this.#stream.progress;
    this.#source = source;
    this.#interest.takeChanges();
    const known = session === source.hello.session;
    source.send({ type: "welcome", acked: known ? acked : undefined, topics: this.#interest.all() });
    this.#history.log.connect(source.send);
    this.settle();
    this.gateways.pump();
  }

  detach(): void {
    this.#source = undefined;
    this.#history.log.connect(undefined);
    this.settle();
  }

  setFailing(failing: boolean): void {
    this.#failing = failing;
    this.settle();
  }

  /** A frame from the attached source. */
  receive(frame: Exclude<BridgeFrame, Hello>): void {
    if (!this.#source) return;
    if (frame.type === "batch") this.#take(frame, this.#source);
    else this.#history.log.answer(frame.id, { page: frame.page, cursor: frame.cursor, failed: frame.failed });
  }

  /** Passes on what the last event changed: interest to the source, and the source's state to the Gateways. */
  settle(): void {
    const { started, ended } = this.#interest.takeChanges();
    if (ended.length) this.#source?.send({ type: "unlisten", tickets: ended });
    if (started.length) this.#source?.send({ type: "listen", topics: started });
    if (this.#reachable === this.#isReachable()) return;
    this.#reachable = !this.#reachable;
    this.gateways.announce();
  }

  tidy(): void {
    this.#stream.trim();
    this.#interest.expire();
    this.gateways.retryWakes();
    this.settle();
  }

  stats(): HubStats {
    const { head, durable, messages, breaks } = this.#stream.progress;
    return {
      source: this.#settings.databaseUrl ? "direct" : "bridge",
      connected: this.#isUp(),
      durable,
      allowed: this.#source?.hello.allowed ?? [],
      channels: this.#interest.size,
      cursor: head,
      lag: this.gateways.lag,
      windowMessages: this.#stream.window.size,
      windowBytes: this.#stream.bytes,
      messages,
      breaks,
      logReads: this.#history.log.sent,
    };
  }

  /** A new session counts only from its first batch, which it sends once it listens on every topic. */
  #isUp(): boolean {
    const { session, up } = this.#stream.progress;
    return up && !!session && session === this.#source?.hello.session;
  }

  #isReachable(): boolean {
    return this.#isUp() || (!!this.#settings.databaseUrl && !this.#failing);
  }

  #take(batch: Batch, source: Source): void {
    const { session, acked } = this.#stream.progress;
    const known = session === source.hello.session;
    if (!known || batch.number > acked) {
      if (!batch.broken && !(known && batch.number === acked + 1)) {
        source.close(CloseCode.malformed, "A batch is missing before this one.");
        return;
      }
      const entries = this.#stream.append(batch, source.hello, this.#interest.following);
      if (!entries) this.#history.distrust();
      this.gateways.route(entries);
      for (const ticket of batch.listening) this.#interest.confirm(ticket, this.#stream.head);
      for (const [ticket, code] of batch.refused) {
        const followed = this.#interest.byTicket(ticket);
        if (followed) this.gateways.refuse(followed, code);
      }
      this.settle();
      this.gateways.pump();
    }
    // The runtime holds this back until the row is on disk.
    source.send({ type: "ack", number: batch.number });
  }
}
