// The members that are connected to one gateway, by id and by room. It keeps each session's stored seats in step.
import type { Seat, Session } from "../sessions/session.ts";

export interface LocalMember {
  readonly session: Session;
  readonly seat: Seat;
  /** Whether Postgres has admitted it. Until then it neither sends nor hears signals. */
  isAdmitted: boolean;
}

export class Roster {
  readonly byId = new Map<string, LocalMember>();
  readonly #byRoom = new Map<string, Set<LocalMember>>();

  inRoom(room: string): ReadonlySet<LocalMember> | undefined {
    return this.#byRoom.get(room);
  }

  /** A session is one member of a room at most. */
  of(session: Session, room: string): LocalMember | undefined {
    const seat = session.state.seats?.find((each) => each.room === room);
    return seat && this.byId.get(seat.id);
  }

  /** The caller saves the session. */
  add(member: LocalMember): LocalMember {
    const { session, seat } = member;
    session.state.seats ??= [];
    if (!session.state.seats.includes(seat)) session.state.seats.push(seat);
    this.byId.set(seat.id, member);
    this.#byRoom.set(seat.room, (this.#byRoom.get(seat.room) ?? new Set()).add(member));
    return member;
  }

  remove(member: LocalMember): void {
    const { session, seat } = member;
    if (this.byId.get(seat.id) !== member) return;
    const seats = session.state.seats?.filter((other) => other !== seat);
    session.state.seats = seats?.length ? seats : undefined;
    session.save();
    this.byId.delete(seat.id);
    const others = this.#byRoom.get(seat.room);
    others?.delete(member);
    if (!others?.size) this.#byRoom.delete(seat.room);
  }
}
