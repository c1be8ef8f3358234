// A gateway's part in rooms: it lets sessions join, update and leave, and keeps Postgres told of who is connected.
//
// A session may be a member of a room for as long as it holds the channel of that room's members. So joining needs no
// check of its own, and whatever takes the channel away also ends the membership.
import { after, type Timer } from "../../core/async/time.ts";
import { TokenBucket } from "../../core/async/token-bucket.ts";
import { type Entry, isExpiry } from "../../core/driver.ts";
import { HeraldError } from "../../core/errors.ts";
import { fitsBytes, ROOM_PREFIX } from "../../core/topics.ts";
import type { ClientFrame } from "../../protocol/client-frames.ts";
import { MAX_ROOM_MEMBERS, writeState } from "../../protocol/rooms.ts";
import { digest } from "../access/channel-values.ts";
import { claimText } from "../access/grant-templates.ts";
import type { GatewayHost } from "../host.ts";
import { MAX_STATE_BYTES, type Seat, type Session } from "../sessions/session.ts";
import type { SessionTable } from "../sessions/session-table.ts";
import type { Subscriptions } from "../sessions/subscriptions.ts";
import type { GatewayState } from "../state.ts";
import { MemberWrites, type Written } from "./member-writes.ts";
import { type LocalMember, Roster } from "./roster.ts";
import { Signals } from "./signals.ts";

type JoinFrame = ClientFrame & { type: "join" };

const RENEW_MS = 10_000;
const MIN_LEASE_MS = 35_000;
/** A lease outlasts one renewal that is missed, with time to spare for the next. */
const LEASE_RENEWALS = 2.5;
const MAX_SOCKET_ROOMS = 32;
const MAX_SUB_BYTES = 512;
/** Joins and updates together, for each socket. */
const UPDATES_PER_SECOND = 40;
const UPDATE_BURST = 160;

const limit = (message: string): HeraldError => new HeraldError("LIMIT_EXCEEDED", message);

const OUTCOME_ERRORS = {
  full: limit(`The room has ${MAX_ROOM_MEMBERS} members, which is the limit. Try later.`),
  invalid: new HeraldError(
    "INVALID_PAYLOAD",
    "The database's encoding cannot store this state, or the token's sub. Use other characters.",
  ),
  overtaken: new HeraldError("CONNECTION_FAILED", "A later request about this member came first."),
};

export class Rooms {
  readonly signals: Signals;
  readonly #host: GatewayHost;
  readonly #state: GatewayState;
  readonly #sessions: SessionTable;
  readonly #subscriptions: Subscriptions;
  readonly #roster = new Roster();
  readonly #writes: MemberWrites;
  readonly #rates = new WeakMap<Session, TokenBucket>();
  #renewal: Timer | undefined;

  constructor(host: GatewayHost, state: GatewayState, sessions: SessionTable, subscriptions: Subscriptions) {
    const { upstream, renewsLeaseMs = RENEW_MS } = host;
    const leaseMs = Math.max(MIN_LEASE_MS, Math.ceil(LEASE_RENEWALS * renewsLeaseMs));
    this.#host = host;
    this.#state = state;
    this.#sessions = sessions;
    this.#subscriptions = subscriptions;
    this.#writes = new MemberWrites({ host, state, leaseMs, members: this.#roster.byId });
    this.signals = new Signals(this.#roster, sessions, upstream);
  }

  /** Whether Postgres has still to be told something. */
  get isWriting(): boolean {
    return this.#writes.isWriting;
  }

  /** Takes over the members of an earlier gateway. If some of their sockets have gone meanwhile, Postgres is told. */
  adopt(): void {
    for (const session of this.#sessions.all())
      for (const seat of session.state.seats ?? []) this.#roster.add({ session, seat, isAdmitted: true });
    const { lease } = this.#state;
    if (this.#roster.byId.size !== (lease ? lease.members : 0)) this.#writes.renew();
  }

  renewLease(): void {
    if (this.#roster.byId.size) this.#writes.renew();
  }

  /** A restore can bring back members who have left, so all are named again after a gap that may tell of one. */
  noteRestores(entries: readonly Entry[]): void {
    if (this.#roster.byId.size && entries.some(isExpiry)) this.#writes.renew();
  }

  /** Joins, or replaces the member's state. Resolves once that has taken effect here. The reply waits for Postgres. */
  async join(session: Session, frame: JoinFrame, awaitReply: (reply: Promise<void>) => void): Promise<void> {
    // Only the holder of the key can arrive at the id, so knowing a member's id gives no power over it.
    const id = (await digest(JSON.stringify([frame.room, frame.key]))).slice(2);
    if (session.closed) return;
    const fail = ({ code, message }: Pick<HeraldError, "code" | "message">): void =>
      session.send({ type: "error", id: frame.id, code, message });
    let member: LocalMember;
    let state: string;
    try {
      state = writeState(frame.state);
      member = this.#seat(session, id, frame);
    } catch (error) {
      return fail(error as HeraldError);
    }
    const written: Written = (outcome) => {
      if (typeof outcome === "number") {
        member.isAdmitted = true;
        return session.send({ type: "joined", id: frame.id, member: id, turn: outcome });
      }
      if (!member.isAdmitted || outcome === "full") this.#roster.remove(member);
      fail(typeof outcome === "string" ? OUTCOME_ERRORS[outcome] : (outcome ?? OUTCOME_ERRORS.overtaken));
    };
    awaitReply(
      new Promise((resolve) =>
        this.#writes.write({ ...member.seat, state }, (outcome) => resolve(written(outcome))),
      ),
    );
    this.#renewLater();
  }

  leave(session: Session, id: number | undefined, room: string): void {
    const member = this.#roster.of(session, room);
    const reply = (): void => session.send({ type: "left", id });
    if (member) this.#remove(member, "left", reply);
    else reply();
  }

  /** Call it when a session has closed, or its topics have changed. */
  review(session: Session): void {
    for (const { room } of session.state.seats ?? []) {
      const member = this.#roster.of(session, room);
      if (member && !this.#sessions.holds(session, ROOM_PREFIX + room))
        this.#remove(member, session.closed ? "dropped" : "left");
    }
  }

  /** Gives the session's members the `sub` of its new token. */
  tokenChanged(session: Session): void {
    for (const seat of session.state.seats ?? []) {
      try {
        const sub = subOf(session);
        if (sub === seat.sub) continue;
        checkFits(session, sub);
        seat.sub = sub;
        session.save();
        this.#writes.write({ ...seat });
      } catch (error) {
        this.#subscriptions.end(session, [ROOM_PREFIX + seat.room], (error as HeraldError).code);
      }
    }
  }

  close(): void {
    clearTimeout(this.#renewal);
    this.#writes.close();
  }

  /** Finds or makes the session's member, or throws why it may not have one. */
  #seat(session: Session, id: string, { room, turn }: JoinFrame): LocalMember {
    if (!session.state.topics.includes(ROOM_PREFIX + room))
      throw new HeraldError(
        "FORBIDDEN",
        "The socket does not hold this room's channel. Subscribe to it first.",
      );
    if (session.deadline <= Date.now()) {
      this.#sessions.expire(session);
      throw new HeraldError("UNAUTHORIZED", "The token has expired.");
    }
    const rate = this.#rates.get(session) ?? new TokenBucket(UPDATES_PER_SECOND, UPDATE_BURST);
    this.#rates.set(session, rate);
    if (!rate.take())
      throw limit(`A socket may join or update ${UPDATES_PER_SECOND} times a second. Use signals for more.`);
    const known = this.#roster.byId.get(id);
    if (known && known.seat.turn > turn) throw OUTCOME_ERRORS.overtaken;

    let member = known;
    if (member?.session !== session) {
      const seat: Seat = { room, id, turn, sub: subOf(session) };
      const replaced = this.#roster.of(session, room);
      if (!replaced && (session.state.seats?.length ?? 0) >= MAX_SOCKET_ROOMS)
        throw limit(`A socket may be in ${MAX_SOCKET_ROOMS} rooms. Leave one first.`);
      checkFits(session, seat);
      if (replaced) this.#remove(replaced, "left");
      // Its client has connected again before this gateway noticed that the old socket is dead.
      if (known) this.#roster.remove(known);
      member = this.#roster.add({ session, seat, isAdmitted: false });
    }
    member.seat.turn = turn;
    session.save();
    return member;
  }

  #remove(member: LocalMember, gone: "left" | "dropped", written?: Written): void {
    this.#roster.remove(member);
    this.#writes.write({ ...member.seat, gone }, written);
  }

  #renewLater(): void {
    if (this.#host.renewsLeaseMs || this.#renewal || !this.#roster.byId.size) return;
    this.#renewal = after(RENEW_MS, () => {
      this.#renewal = undefined;
      this.renewLease();
      this.#renewLater();
    });
  }
}

/** A token that has expired vouches for nobody, though its socket may stay in a public room. */
function subOf({ state: { identity, expiresAt = Number.POSITIVE_INFINITY } }: Session): string | undefined {
  if (expiresAt <= Date.now()) return undefined;
  const sub = claimText(identity?.claims.sub);
  if (identity !== null && fitsBytes(sub ?? "", MAX_SUB_BYTES)) return sub;
  throw limit(
    `The token's claims do not fit the socket, or its sub is over ${MAX_SUB_BYTES} bytes. Use a smaller token.`,
  );
}

function checkFits(session: Session, addition: unknown): void {
  if (session.sizeWith({}) + 3 * JSON.stringify(addition ?? null).length > MAX_STATE_BYTES)
    throw limit(`A socket holds ${MAX_STATE_BYTES} bytes of names, grants and rooms. Use another socket.`);
}
