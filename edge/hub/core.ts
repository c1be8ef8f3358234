// Connects the Hub's parts: takes batches from the one attached source, and sends it the Gateways' interest.
import { after, type Timer } from "../../src/core/async/time.ts";
import type { Batch, BridgeFrame, Hello } from "../../src/protocol/bridge-frames.ts";
import { CloseCode } from "../../src/protocol/client-frames.ts";
import type { HubStats } from "../../src/protocol/reports.ts";
import type { HubSettings } from "../settings.ts";
import type { Store } from "../store.ts";
import { FollowedTopics } from "./followed-topics.ts";
import { Gateways } from "./gateways.ts";
import { History, type Source } from "./history.ts";
import { Interests } from "./interests.ts";
import { Stream } from "./stream.ts";

export class HubCore {
  readonly gateways: Gateways;
  readonly interests: Interests;
  readonly #settings: HubSettings;
  readonly #stream: Stream;
  readonly #followedTopics: FollowedTopics;
  readonly #history: History;
  #source: Source | undefined;
  /** In direct mode, whether connecting fails. Having no source yet is normal there, and clients are not told of it. */
  #failing = false;
  /** Whether the source is reachable, as the Gateways were last told. */
  #reachable: boolean;
  #storing: Timer | undefined;

  /** `source` is a bridge whose socket outlived a hibernation. */
  constructor(
    store: Store,
    settings: HubSettings,
    wake: (name: string) => Promise<unknown>,
    source?: Source,
  ) {
    this.#settings = settings;
    const isUp = (): boolean => this.#isUp();
    const followedTopics = new FollowedTopics(store, settings);
    const stream = new Stream(store, settings, followedTopics);
    const history = new History(stream, settings, isUp);
    this.#stream = stream;
    this.#followedTopics = followedTopics;
    this.#history = history;
    this.#source = source;
    this.#reachable = this.#isReachable();
    const interests = new Interests(store, followedTopics, settings);
    this.interests = interests;
    interests.setSource(source?.hello);
    history.connect(source);

    const isReachable = (): boolean => this.#isReachable();
    const hasRooms = (): boolean => !!this.#source?.hello.answers?.includes("members");
    this.gateways = new Gateways({
      interests,
      stream,
      followedTopics,
      history,
      wake,
      isUp,
      isReachable,
      hasRooms,
      signalSource: (frame) => hasRooms() && this.#source?.send(frame),
    });
  }

  get source(): Source | undefined {
    return this.#source;
  }

  /** Whether anyone needs the source. A question counts, since a rule is asked before its topic is followed. */
  get hasInterest(): boolean {
    return this.#followedTopics.size > 0 || this.gateways.undecided || this.#history.questions.waiting > 0;
  }

  /** Whether anything is left for `tidy` to do later. */
  get isIdle(): boolean {
    return !this.hasInterest && this.#stream.isEmpty;
  }

  attach(source: Source): void {
    const { session, acked } = this.#stream.progress;
    this.#stream.store();
    this.#source = source;
    this.#followedTopics.takeChanges();
    const known = session === source.hello.session;
    source.send({
      type: "welcome",
      acked: known ? acked : undefined,
      topics: this.#followedTopics.all(),
      rechecks: true,
      signals: true,
    });
    this.#history.connect(source);
    this.interests.setSource(source.hello);
    this.gateways.renewForSource();
    this.settle();
    this.gateways.pump();
  }

  detach(): void {
    this.#source = undefined;
    this.#history.connect(undefined);
    this.interests.setSource(undefined);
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
    else if (frame.type === "signals") this.gateways.signals.route(frame.signals);
    else this.#history.questions.answer(frame.id, frame);
  }

  /** Passes on what the last event changed: interest to the source, and the source's state to the Gateways. */
  settle(): void {
    const { started, ended } = this.#followedTopics.takeChanges();
    if (ended.length) this.#source?.send({ type: "unlisten", tickets: ended });
    if (started.length) this.#source?.send({ type: "listen", topics: started });
    if (this.#reachable === this.#isReachable()) return;
    this.#reachable = !this.#reachable;
    this.gateways.announce();
  }

  tidy(): void {
    this.#stream.trim();
    this.#followedTopics.expire();
    this.gateways.tidy();
    this.settle();
  }

  stats(): HubStats {
    const { head, durable, messages, breaks } = this.#stream.progress;
    return {
      cell: this.#settings.cell,
      source: this.#settings.databaseUrl ? "direct" : "bridge",
      connected: this.#isUp(),
      durable,
      allowed: this.#source?.hello.allowed ?? [],
      channels: this.#followedTopics.size,
      cursor: head,
      lag: this.gateways.lag,
      windowMessages: this.#stream.size,
      windowBytes: this.#stream.bytes,
      messages,
      breaks,
      reads: this.#history.reads,
      logReads: this.#history.logReads.sent,
    };
  }

  /**
   * Whether Postgres is listening. A new session counts from its first batch, which it sends once it listens on every
   * topic. A session that has come back counts once it has repeated the batches that it sent before, because until
   * then a client may hold a cursor that is ahead of the Hub.
   */
  #isUp(): boolean {
    const { session, acked, up } = this.#stream.progress;
    const hello = this.#source?.hello;
    return up && !!hello && session === hello.session && acked >= hello.sent;
  }

  #isReachable(): boolean {
    return this.#isUp() || (!!this.#settings.databaseUrl && !this.#failing);
  }

  #take(batch: Batch, source: Source): void {
    const { session, acked, up } = this.#stream.progress;
    const known = session === source.hello.session;
    if (!known || batch.number > acked) {
      if (!batch.broken && !(known && batch.number === acked + 1)) {
        source.close(CloseCode.malformed, "A batch is missing before this one.");
        return;
      }
      const entries = this.#stream.take(batch, source.hello, this.#followedTopics.following);
      // Plain messages are passed on before they are stored, so that they do not wait for the disk. Any other news
      // is stored first.
      if (batch.broken || batch.listening.length || batch.up !== up) this.#stream.store();
      this.gateways.route(entries);
      for (const ticket of batch.listening) this.#followedTopics.confirm(ticket, this.#stream.cursor);
      for (const [ticket, code] of batch.refused) {
        const followed = this.#followedTopics.byTicket(ticket);
        if (followed) this.gateways.refuse(followed, code);
      }
      this.settle();
      this.gateways.pump();
    }
    this.#storing ??= after(1, () => {
      this.#storing = undefined;
      this.#stream.store();
      // The runtime holds the acknowledgement back until the rows are on disk.
      const { session, acked } = this.#stream.progress;
      if (session === this.#source?.hello.session) this.#source?.send({ type: "ack", number: acked });
    });
  }
}
