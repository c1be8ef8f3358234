// Takes signals from a gateway's members and from its upstream, and sends them to the members of their rooms.
import { TokenBucket } from "../../core/async/token-bucket.ts";
import type { HeraldError } from "../../core/errors.ts";
import { MAX_SIGNALS_PER_SECOND, type Signal, tooManySignals, writeSignal } from "../../protocol/rooms.ts";
import type { Upstream } from "../host.ts";
import type { Session } from "../sessions/session.ts";
import type { SessionTable } from "../sessions/session-table.ts";
import type { Roster } from "./roster.ts";
import { SignalQueue } from "./signal-queue.ts";

/** The burst is this many seconds' worth, since a network can deliver in a bunch what a client sent evenly. */
const BURST_SECONDS = 4;
/** A socket with this much unread is sent no signals. They would come late, and must never get it closed as slow. */
const MAX_UNREAD_BYTES = 16 * 1024;
/** Signals go at once up to this many frames a second. Past it they wait a little, and share frames. */
const PROMPT_FRAMES_PER_SECOND = 4_000;
const PROMPT_BURST_FRAMES = 200;
const BUSY_PAUSE_MS = 16;
/** A large room gets a pause of about what its frames cost to send, so that signals leave time for the stream. */
const MS_PER_FRAME = 0.02;
/** What one room's frame may hold. The rest of a batch is dropped. */
const MAX_FRAME_CHARS = 64 * 1024;

export class Signals {
  readonly #roster: Roster;
  readonly #sessions: SessionTable;
  readonly #upstream: Upstream;
  readonly #rates = new WeakMap<Session, TokenBucket>();
  readonly #queue = new SignalQueue((signals) => this.#sendRound(signals));
  readonly #frames = new TokenBucket(PROMPT_FRAMES_PER_SECOND, PROMPT_BURST_FRAMES);

  constructor(roster: Roster, sessions: SessionTable, upstream: Upstream) {
    this.#roster = roster;
    this.#sessions = sessions;
    this.#upstream = upstream;
  }

  /** Takes a client's signal, and returns false unless it comes from a member and is within the limits. */
  take(session: Session, room: string, data: unknown): boolean {
    const member = this.#roster.of(session, room);
    if (!member) return false;
    let rate = this.#rates.get(session);
    if (!rate) {
      rate = new TokenBucket(MAX_SIGNALS_PER_SECOND, MAX_SIGNALS_PER_SECOND * BURST_SECONDS);
      this.#rates.set(session, rate);
    }
    try {
      if (!rate.take()) throw tooManySignals();
      writeSignal(data);
    } catch (error) {
      const { code, message } = error as HeraldError;
      session.sendAhead({ type: "error", room, code, message });
      return false;
    }
    if (member.isAdmitted && hasRights(session, Date.now())) {
      const signals: Signal[] = [[room, member.seat.id, data]];
      this.#queue.push(signals);
      this.#upstream.signal?.(signals);
    }
    return true;
  }

  /** Takes the signals of other gateways. */
  deliver(signals: readonly Signal[]): void {
    this.#queue.push(signals.filter(([room]) => this.#roster.inRoom(room)));
  }

  /** The members of a room share one frame, so a client skips its own signals in it. */
  #sendRound(signals: readonly Signal[]): number {
    const rooms = new Map<string, { list: string; onlyFrom: string | undefined }>();
    for (const [room, from, data] of signals) {
      const text = JSON.stringify([from, data]);
      const known = rooms.get(room);
      if (!known) rooms.set(room, { list: text, onlyFrom: from });
      else if (known.list.length < MAX_FRAME_CHARS) {
        known.list += `,${text}`;
        if (known.onlyFrom !== from) known.onlyFrom = undefined;
      }
    }
    const now = Date.now();
    let frames = 0;
    for (const [room, { list, onlyFrom }] of rooms) {
      const frame = `{"type":"signals","room":${JSON.stringify(room)},"signals":[${list}]}`;
      for (const { session, seat, isAdmitted } of this.#roster.inRoom(room) ?? []) {
        if (!isAdmitted || seat.id === onlyFrom || !hasRights(session, now)) continue;
        if (this.#sessions.measure(session) > MAX_UNREAD_BYTES) continue;
        // A signal has no place in the stream, so it may overtake a deferred frame.
        session.socket.send(frame);
        frames++;
      }
    }
    const isPrompt = this.#frames.msUntil(frames) === 0;
    const pauseMs = isPrompt ? 0 : Math.max(BUSY_PAUSE_MS, frames * MS_PER_FRAME);
    // A busy round uses up no more than its pause brings back, so signals are prompt again as soon as the load ends.
    this.#frames.charge(isPrompt ? frames : Math.min(frames, (pauseMs * PROMPT_FRAMES_PER_SECOND) / 1000));
    return pauseMs;
  }
}

/** While a rule is being asked again, a session's signals are dropped both ways. */
const hasRights = (session: Session, now: number): boolean => !session.withheld && session.deadline > now;
