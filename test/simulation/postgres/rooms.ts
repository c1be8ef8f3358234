// A model of the tables of rooms, and of the functions in sql/functions/70_rooms/. test/sql/rooms.test.ts holds it against them.
import type { MemberChange, MemberOutcome, MembersWrite } from "../../../src/protocol/rooms.ts";

const GRACE_MS = 15_000;
const OUTAGE_MS = 12_000;

interface StoredMember {
  readonly room: string;
  readonly id: string;
  readonly sub: string | null;
  readonly state: string;
  readonly turn: number;
  readonly changedTurn: number;
  readonly lease: string;
  readonly leavesAt?: number | undefined;
}

interface Lease {
  readonly number: number;
  readonly lengthMs: number;
  readonly expiresAt: number;
}

export interface MemberMessage {
  readonly room: string;
  readonly op: "insert" | "update" | "delete";
  readonly key: { readonly id: string };
  readonly new: object | null;
}

const rowOf = ({ id, sub, state, changedTurn }: StoredMember) => ({
  id,
  sub,
  state: JSON.parse(state),
  turn: changedTurn,
});

export class RoomTables {
  /** What the trigger has reported, for the caller to take. */
  readonly messages: MemberMessage[] = [];
  #members = new Map<string, StoredMember>();
  #leases = new Map<string, Lease>();
  #sweptAt = Number.NEGATIVE_INFINITY;

  copy(): RoomTables {
    const copy = new RoomTables();
    copy.#members = new Map(this.#members);
    copy.#leases = new Map(this.#leases);
    copy.#sweptAt = this.#sweptAt;
    return copy;
  }

  rows(room: string): ReturnType<typeof rowOf>[] {
    const members = [...this.#members.values()].filter((member) => member.room === room);
    return members.sort((a, b) => (a.id < b.id ? -1 : 1)).map(rowOf);
  }

  /** Gives the outcomes, or the number of the later write that has been here first. */
  write({ lease, number, leaseMs, changes, present }: MembersWrite, now: number): MemberOutcome[] | number {
    const latest = this.#leases.get(lease)?.number ?? 0;
    if (latest > number) return latest;
    this.#leases.set(lease, { number, lengthMs: leaseMs, expiresAt: now + leaseMs });
    const outcomes = changes.map((change) => this.#change(lease, change, now));
    for (const member of present ? this.#members.values() : []) {
      const leavesAt = present?.includes(member.id) ? undefined : (member.leavesAt ?? now + GRACE_MS);
      if (member.lease === lease) this.#members.set(member.id, { ...member, leavesAt });
    }
    this.sweep(now);
    return outcomes;
  }

  sweep(now: number): void {
    const silenceMs = now - this.#sweptAt;
    if (!this.#leases.size || (silenceMs >= 0 && silenceMs <= 1000)) return;
    this.#sweptAt = now;
    const wasAway = silenceMs < 0 || silenceMs > OUTAGE_MS;
    for (const [name, lease] of this.#leases) {
      if (wasAway) this.#leases.set(name, { ...lease, expiresAt: now + lease.lengthMs });
      else if (lease.expiresAt < now) this.#leases.delete(name);
    }
    for (const member of this.#members.values()) {
      if (wasAway) this.#members.set(member.id, { ...member, leavesAt: member.leavesAt && now + GRACE_MS });
      else if (!this.#leases.has(member.lease) || (member.leavesAt ?? now) < now) this.#delete(member);
    }
  }

  #change(lease: string, { room, id, turn, gone, ...given }: MemberChange, now: number): MemberOutcome {
    const stored = this.#members.get(id);
    if (stored && stored.turn > turn) return "overtaken";
    if (stored && gone === "left") this.#delete(stored);
    else if (stored && gone)
      this.#members.set(id, { ...stored, leavesAt: stored.leavesAt ?? now + GRACE_MS });
    const [sub, state] = [given.sub ?? null, given.state ?? stored?.state];
    if (gone || state === undefined) return null;
    const isSame = stored?.sub === sub && stored.state === state;
    const member = { room, id, sub, state, turn, changedTurn: isSame ? stored.changedTurn : turn, lease };
    this.#members.set(id, member);
    if (!isSame)
      this.messages.push({ room, op: stored ? "update" : "insert", key: { id }, new: rowOf(member) });
    return member.changedTurn;
  }

  #delete({ room, id }: StoredMember): void {
    this.#members.delete(id);
    this.messages.push({ room, op: "delete", key: { id }, new: null });
  }
}
