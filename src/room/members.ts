// The members of a room as live rows, for a member and for whoever only looks on.
import { type LiveRows, type LiveRowsOptions, liveRows } from "../live/live-rows.ts";
import type { LiveSource } from "../live/source.ts";
import { roomChannel } from "../protocol/rooms.ts";

/** One client in a room. A user with two tabs is two members with one `sub`. */
export interface Member<State = Record<string, unknown>> {
  /** It stays the same through reconnects. */
  readonly id: string;
  /** The `sub` of the member's verified token, or null if it has none. */
  readonly sub: string | null;
  /** Whatever the member says of itself. Nothing has checked it. */
  readonly state: State;
}

/** The turn of its client's that last changed each member. */
const turns = new WeakMap<object, number>();

export const turnOf = (member: object | undefined): number => (member && turns.get(member)) ?? -1;

function toMember<State>(row: unknown): Member<State> {
  const { id, sub, state, turn } = row as Member<State> & { turn: number };
  const member = { id, sub, state };
  turns.set(member, turn);
  return member;
}

/**
 * Keeps the members of a room without joining it. `source` is a client, or in Node a dispatcher in durable mode.
 * Fails as `liveRows` does.
 */
export async function liveMembers<State = Record<string, unknown>>(
  source: LiveSource,
  room: string,
  { signal }: Pick<LiveRowsOptions<unknown>, "signal"> = {},
): Promise<LiveRows<Member<State>>> {
  return liveRows(source, roomChannel(room), { signal, decode: toMember<State> });
}
