// The gateway that every host runs. It connects clients' sessions on one side to an upstream on the other.
import type { Entry } from "../core/driver.ts";
import type { ErrorCode } from "../core/errors.ts";
import { RECHECK_CHANNEL, type Topic } from "../core/topics.ts";
import { CloseCode } from "../protocol/client-frames.ts";
import type { GatewayFigures } from "../protocol/reports.ts";
import { Access } from "./access/access.ts";
import { RefusalRecord } from "./access/refusal-record.ts";
import { FanOut } from "./delivery/fan-out.ts";
import type { GatewayHost } from "./host.ts";
import { Rooms } from "./rooms/rooms.ts";
import { topicsInQuery } from "./sessions/admission.ts";
import { type GatewayInspection, inspectGateway } from "./sessions/inspection.ts";
import { Requests } from "./sessions/requests.ts";
import { Session, type SessionSocket } from "./sessions/session.ts";
import { SessionTable } from "./sessions/session-table.ts";
import { Subscriptions } from "./sessions/subscriptions.ts";
import { type GatewayState, newGatewayState } from "./state.ts";

export class GatewayCore {
  readonly sessions: SessionTable;
  readonly rooms: Rooms;
  readonly #host: GatewayHost;
  readonly #state: GatewayState;
  readonly #subscriptions: Subscriptions;
  readonly #access: Access;
  readonly #requests: Requests;
  readonly #fanOut: FanOut;
  readonly #refusals: RefusalRecord;
  #unwanted: Topic[] = [];
  #updateQueued = false;

  /** `state` and `cursor` are those of an earlier gateway, whose sessions the host will pass to `adopt`. */
  constructor(host: GatewayHost, state: GatewayState = newGatewayState(), cursor?: string) {
    const { settings, upstream } = host;
    const sessions = new SessionTable(settings.publicChannels, {
      unwanted: (topic) => {
        this.#unwanted.push(topic);
        this.#updateUpstreamSoon();
      },
      memberChanged: (session) => rooms.review(session),
      emptied: () => {
        this.#unwanted.push(...access.emptied());
        this.#updateUpstreamSoon();
        host.onEmpty?.();
      },
    });
    const refusals = new RefusalRecord(host.refusalStore);
    const subscriptions = new Subscriptions(sessions, state.counts, settings, refusals);
    const access = new Access(host, state, sessions, subscriptions, refusals, () =>
      this.#updateUpstreamSoon(),
    );
    const fanOut = new FanOut(sessions, state.counts, host);
    const rooms = new Rooms(host, state, sessions, subscriptions);
    fanOut.cursor = cursor;
    this.rooms = rooms;
    this.sessions = sessions;
    this.#host = host;
    this.#state = state;
    this.#subscriptions = subscriptions;
    this.#access = access;
    this.#fanOut = fanOut;
    this.#refusals = refusals;
    this.#requests = new Requests({ settings, sessions, subscriptions, fanOut, access, rooms, upstream });
  }

  /** How far the sessions have been sent the stream. */
  get cursor(): string | undefined {
    return this.#fanOut.cursor;
  }

  /** Whether something from the upstream has not been sent to the sessions yet. */
  get isSending(): boolean {
    return this.#fanOut.queued > 0;
  }

  get isFull(): boolean {
    return this.sessions.size >= this.#host.settings.maxSockets;
  }

  /** Starts a session on a new socket. `query` is that of the client's URL, and may name topics to subscribe to. */
  open(socket: SessionSocket, query: URLSearchParams): Session {
    const topics = topicsInQuery(query);
    const session = new Session(socket, {
      topics: [],
      waiting: [],
      grants: [],
      neglect: (query.get("slow") ?? this.#host.settings.slowClient) === "neglect",
      packed: query.get("packed") === "1",
      heardAt: topics.length ? undefined : Date.now(),
    });
    this.#state.counts.connections++;
    this.sessions.update(session);
    if (!this.#state.up) session.send({ type: "status", bridge: false });
    if (topics.length) this.#subscriptions.subscribe(session, undefined, topics);
    this.#updateUpstreamSoon();
    return session;
  }

  /** Takes over the sessions of an earlier gateway, and ends what the present settings no longer allow them. */
  adopt(sessions: Iterable<Session>): void {
    for (const session of sessions) this.sessions.add(session);
    this.rooms.adopt();
    this.#access.reviewAdopted();
  }

  /** Handles a frame from a client. Resolves once it has taken effect, which may be before it is answered. */
  async receive(session: Session, data: unknown): Promise<void> {
    if (session.closed) return;
    await this.#requests.receive(session, data);
    this.#updateUpstreamSoon();
  }

  /** For a host that answers pings itself. Closes a session that leaves its replies unread, and says whether it did. */
  closeIfFlooded(session: Session): boolean {
    return this.#requests.closeIfFlooded(session);
  }

  /** Closes the sessions whose token has expired, and those that have been silent for too long. */
  closeDeadSessions(): void {
    // This also forgets the closed sockets that have been freed since.
    this.sessions.measureAll();
    const now = Date.now();
    for (const session of this.sessions.all()) {
      const { heardAt } = session;
      if (session.deadline <= now) this.sessions.expire(session);
      else if (heardAt ? now - heardAt > this.#host.settings.idleTimeoutMs : !session.held.length) {
        this.sessions.close(
          session,
          CloseCode.idle,
          'Nothing was heard for too long. Send "ping" now and then.',
        );
      }
    }
  }

  /**
   * Tells sessions on quiet channels how far the stream has come, and returns whether it had moved. A client that never
   * pings is written to in any case, because only a write reveals that its connection is dead.
   */
  advanceIdleCursors(): boolean {
    const { cursor } = this;
    const frame = JSON.stringify({ type: "events", events: [], cursor });
    const moved = cursor !== this.#state.advanced;
    this.#state.advanced = cursor;
    for (const session of this.sessions.all()) {
      if (session.state.topics.length) {
        if (!session.deferred && !this.#fanOut.isSlow(session) && (moved || !session.heardAt))
          session.send(frame);
      } else if (session.state.waiting.length && !session.heardAt) {
        // A session that is not subscribed yet has no position in the stream.
        session.send({ type: "events", events: [] });
      }
    }
    return moved;
  }

  stats(): GatewayFigures {
    let subscriptions = 0;
    for (const session of this.sessions.all()) subscriptions += session.state.topics.length;
    this.sessions.measureAll();
    return {
      sockets: this.sessions.size,
      channels: this.sessions.topicCount,
      subscriptions,
      bufferedBytes: this.sessions.bufferedBytes,
      queuedMessages: this.#fanOut.queued,
      ...this.#state.counts,
    };
  }

  /** With `sub`, the sessions and refusals are only that user's. */
  inspect(sub?: string): GatewayInspection {
    return inspectGateway(this.sessions, this.#refusals, sub);
  }

  // The upstream calls the methods below. `deliver`, `refuse` and `confirmFollow` take effect in the order of the calls.

  /** Sends `entries` on, after which the stream stands at `cursor`. `sent` runs once they have left the queue. */
  deliver(entries: readonly Entry[], cursor: string | undefined, sent: () => void = () => {}): void {
    this.#access.noteRechecks(entries);
    this.rooms.noteRestores(entries);
    this.#fanOut.push(entries, cursor, sent);
  }

  /** Ends `topic` for every session that holds it or waits for it. */
  refuse(topic: Topic, code: ErrorCode): void {
    if (topic === RECHECK_CHANNEL) this.#access.rechecksRefused(code);
    else this.#fanOut.push([], undefined, () => this.#subscriptions.refuse(topic, code));
  }

  /** Answers the outstanding `Upstream.follow`: its topics are delivered from `cursor` on. */
  confirmFollow(cursor: string | undefined, durable: boolean): void {
    const requests = this.#subscriptions.following;
    this.#fanOut.push([], cursor, () => {
      // The call may have been cancelled while this waited in the queue. Its topics are then part of a later one.
      if (requests !== this.#subscriptions.following) return;
      this.#subscriptions.confirmFollow(this.cursor, durable);
      this.#access.followConfirmed();
      this.#updateUpstreamSoon();
    });
  }

  /** Says that the outstanding `Upstream.follow` will never be answered, as when a connection has ended. */
  cancelFollow(): void {
    this.#subscriptions.cancelFollow();
  }

  /** The topics that sessions are waiting for, unless a `follow` is outstanding. They count as one from now on. */
  takeTopicsToFollow(): Topic[] | undefined {
    const topics = this.#subscriptions.beginFollow(this.#access.topicsToFollow);
    if (topics) this.#access.followBegun();
    return topics;
  }

  /** Tells every session whether messages can flow from Postgres. Returns whether that is a change. */
  setUp(up: boolean): boolean {
    if (up === this.#state.up) return false;
    this.#state.up = up;
    const frame = JSON.stringify({ type: "status", bridge: up });
    // A status has no place in the stream, so it may overtake a deferred frame.
    for (const session of this.sessions.all()) session.socket.send(frame);
    return true;
  }

  /** Tells the upstream what has changed, once the present event has been handled. */
  #updateUpstreamSoon(): void {
    if (this.#updateQueued) return;
    this.#updateQueued = true;
    // In workerd this is several times cheaper than `queueMicrotask`.
    void Promise.resolve().then(() => {
      this.#updateQueued = false;
      const { upstream } = this.#host;
      const dropped = this.#unwanted.filter((topic) => !this.sessions.isWanted(topic));
      this.#unwanted = [];
      if (dropped.length) upstream.drop(dropped);
      const topics = this.takeTopicsToFollow();
      if (topics) upstream.follow(topics);
    });
  }
}
