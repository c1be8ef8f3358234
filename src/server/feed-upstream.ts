// One connection to Postgres as a gateway's upstream, with no bridge and no Hub between them.
import type { Driver, Page } from "../core/driver.ts";
import type { ErrorCode } from "../core/errors.ts";
import type { Status } from "../core/events.ts";
import { Feed } from "../core/feed/feed.ts";
import type { FeedOptions } from "../core/timing.ts";
import { RECHECK_CHANNEL, type Topic, topicKey, topicText } from "../core/topics.ts";
import type { VerifyToken } from "../gateway/access/tokens.ts";
import { GatewayCore } from "../gateway/core.ts";
import type { Upstream } from "../gateway/host.ts";
import { newGatewayState } from "../gateway/state.ts";
import { PAGE_ENTRIES } from "../history/catch-up.ts";
import { GatewayRing } from "../history/gateway-ring.ts";
import { type HearSignals, type SignalBus, signalBusOf } from "../log/signal-bus.ts";
import type { Answer, Question } from "../protocol/bridge-frames.ts";
import type { ServerStats } from "../protocol/reports.ts";
import type { Signal } from "../protocol/rooms.ts";
import { type AnswerContext, answerQuestion, topicRefusal } from "../questions/answers.ts";
import { type Ask, sharingEqual } from "../questions/equal-questions.ts";
import { ReadBatches } from "../questions/read-batches.ts";
import { HeldTopics } from "./held-topics.ts";
import { PacedStream } from "./paced-stream.ts";
import type { ServerSettings } from "./settings.ts";

interface FeedUpstreamContext {
  readonly driver: Driver;
  readonly settings: ServerSettings;
  readonly feedOptions: FeedOptions;
  readonly verifyToken: VerifyToken;
  status(status: Status): void;
  error(error: unknown): void;
}

/** Postgres delivers more slowly for each channel that a connection listens on. The log has no such cost. */
const MAX_NOTIFY_CHANNELS = 10_000;

export class FeedUpstream implements Upstream {
  /** The gateway that this upstream feeds. */
  readonly gateway: GatewayCore;
  readonly feed: Feed;
  readonly durable: boolean;
  readonly #state = newGatewayState();
  readonly #stream: PacedStream;
  readonly #ring: GatewayRing;
  readonly #topics: HeldTopics;
  readonly #logReads: ReadBatches;
  readonly #askPostgres: Ask;
  readonly #source: AnswerContext;
  readonly #signals: SignalBus | undefined;
  readonly #hearSignals: HearSignals = (signals) => this.gateway.rooms.signals.deliver(signals);
  readonly #closing = new AbortController();
  /** The topics that Postgres has begun to deliver since the last `follow` was confirmed. */
  readonly #starting = new Map<string, Topic>();
  /** The keys of the topics that the outstanding `follow` still waits for. */
  #awaited: Set<string> | undefined;

  constructor({ driver, settings, feedOptions, verifyToken, status, error }: FeedUpstreamContext) {
    const durable = !!driver.durable;
    const { signal } = this.#closing;
    this.durable = durable;
    this.#state.up = false;
    this.gateway = new GatewayCore(
      { settings, verifyToken, upstream: this, clockMs: () => performance.now(), sharesFrames: true },
      this.#state,
    );
    this.#signals = signalBusOf(driver);
    this.#signals?.hearers.add(this.#hearSignals);
    this.#ring = new GatewayRing({ maxBytes: settings.windowBytes, maxAgeMs: settings.windowMs });
    this.#stream = new PacedStream({
      durable,
      signal,
      maxQueueBytes: settings.maxQueueBytes,
      deliver: (entries, cursor, sent) => {
        this.#ring.add(entries, cursor);
        this.gateway.deliver(entries, cursor, sent);
      },
      topics: () => this.#topics.live,
      read: (topics, after, until) => this.feed.read({ topics, after, until, limit: PAGE_ENTRIES }, signal),
      betweenReads: () => this.#confirmIfReady(),
    });
    this.feed = new Feed(
      driver,
      {
        deliver: (entry) => this.#stream.receive(entry),
        advance: (cursor) => this.#stream.advance(cursor),
        refuse: (topic, refusal) => this.#topics.refused(topic, refusal),
        status: (change) => {
          this.#noteStatus(change);
          status(change);
        },
        error,
      },
      feedOptions,
    );
    this.#topics = new HeldTopics({
      feed: this.feed,
      limits: {
        public: settings.maxPublicChannels,
        private: settings.maxPrivateChannels ?? (durable ? Number.POSITIVE_INFINITY : MAX_NOTIFY_CHANNELS),
      },
      // The log keeps what a topic had while nobody followed it.
      lingerMs: durable ? 0 : settings.windowMs,
      isPublic: (topic) => this.gateway.sessions.isPublic(topic),
      started: (topic) => this.#started(topic),
      ended: (topic, code) => this.#ended(topic, code),
      error,
    });
    this.#source = {
      feed: this.feed,
      driver,
      channels: [...settings.channels, RECHECK_CHANNEL],
      error: (cause) => signal.aborted || error(cause),
    };
    this.#logReads = new ReadBatches(settings.logReadsPerSecond, (question, asking) =>
      answerQuestion(question, asking, this.#source),
    );
    this.#askPostgres = sharingEqual(this.#logReads.ask);
  }

  stats(): ServerStats {
    return {
      host: "node",
      connected: this.feed.connected,
      durable: this.durable,
      allowed: this.#source.channels.map(topicText),
      cursor: this.gateway.cursor,
      followedChannels: this.#topics.size,
      windowMessages: this.#ring.size,
      windowBytes: this.#ring.bytes,
      messages: this.#stream.messages,
      logReads: this.#logReads.sent,
      ...structuredClone(this.gateway.stats()),
    };
  }

  follow(topics: Topic[]): void {
    const awaited = new Set(topics.map(topicKey));
    this.#awaited = awaited;
    for (const topic of topics) {
      const refusal = topicRefusal(topic, this.#source);
      if (refusal) this.#ended(topic, refusal.code);
      else if (this.#topics.follow(topic)) awaited.delete(topicKey(topic));
    }
    this.#confirmIfReady();
  }

  drop(topics: Topic[]): void {
    for (const topic of topics) {
      this.#awaited?.delete(topicKey(topic));
      this.#topics.drop(topic);
    }
    this.#confirmIfReady();
  }

  async ask(question: Question, signal: AbortSignal, asker?: string): Promise<Answer> {
    const page = question.type === "read" && this.#readRing(question);
    if (page) return { page };
    if (question.type === "beforeLast" && !this.durable)
      return { cursor: this.#ring.beforeLast(question.channel) };
    return this.#askPostgres(question, { signal, asker });
  }

  signal(signals: readonly Signal[]): void {
    this.#signals?.send(signals, this.#hearSignals);
  }

  async close(): Promise<void> {
    this.gateway.rooms.close();
    this.#closing.abort();
    this.#topics.close();
    await this.feed.close();
  }

  /** With NOTIFY the ring is the only history, so what it lacks is a gap. */
  #readRing(question: Question & { type: "read" }): Page | undefined {
    return this.durable ? this.#ring.read(question) : this.#ring.readOrGap(question);
  }

  #started(topic: Topic): void {
    this.#starting.set(topicKey(topic), topic);
    this.#awaited?.delete(topicKey(topic));
    this.#confirmIfReady();
  }

  #ended(topic: Topic, code: ErrorCode | undefined): void {
    this.#starting.delete(topicKey(topic));
    this.#ring.unfollow(topic);
    if (!code) return;
    this.#stream.flush();
    this.gateway.refuse(topic, code);
    this.#awaited?.delete(topicKey(topic));
    this.#confirmIfReady();
  }

  /** A page that is being read lacks the new topics, so they begin after it. */
  #confirmIfReady(): void {
    if (!this.#awaited || this.#awaited.size || !this.feed.connected || this.#stream.isReading) return;
    this.#awaited = undefined;
    if (this.#starting.size) this.#stream.markStart();
    this.#stream.flush();
    for (const topic of this.#starting.values()) this.#ring.follow(topic);
    this.#starting.clear();
    this.gateway.confirmFollow(this.#stream.cursor, this.durable);
  }

  #noteStatus({ state }: Status): void {
    if (state === "reconnected") this.#state.counts.reconnects++;
    this.gateway.setUp(this.feed.connected);
    this.#confirmIfReady();
  }
}
