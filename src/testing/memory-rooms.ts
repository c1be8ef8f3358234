// The rooms of a test client: its own members, as a gateway would keep them, and those that a test has put in.
import type { GatewaySocket, SocketEvent } from "../client/socket.ts";
import type { ClientFrame, ServerFrame } from "../protocol/client-frames.ts";
import { roomChannel, writeSignal, writeState } from "../protocol/rooms.ts";

/** Another member of a room. */
export interface TestMember {
  readonly id: string;
  /** Default: null. */
  readonly sub?: string | null | undefined;
  /** Default: `{}`. */
  readonly state?: object | undefined;
}

/** The id of the client's own member, in every room. */
const OWN_ID = "self";

interface MemoryRoom {
  others: readonly object[];
  own?: object | undefined;
  readonly sent: unknown[];
}

export class MemoryRooms {
  /** That of the client's token. */
  sub: string | null = null;
  readonly #setRows: (channel: string, rows: readonly object[]) => void;
  readonly #rooms = new Map<string, MemoryRoom>();
  #listeners: GatewaySocket["listeners"] = new Set();

  constructor(setRows: (channel: string, rows: readonly object[]) => void) {
    this.#setRows = setRows;
  }

  /** The socket of a new connection, which ends when `signal` aborts. */
  open(signal: AbortSignal): GatewaySocket {
    const listeners: GatewaySocket["listeners"] = new Set();
    this.#listeners = listeners;
    signal.addEventListener("abort", () => this.#tell({ type: "ending", reason: signal.reason }));
    return {
      listeners,
      send: (text) => void this.#receive(JSON.parse(text)),
      request: async (frame) => this.#receive(frame) as never,
      ping: async () => {},
    };
  }

  setOthers(name: string, members: readonly TestMember[]): void {
    const others = members.map(({ id, sub = null, state = {} }) => ({
      id,
      sub,
      state: JSON.parse(writeState(state)),
      turn: 0,
    }));
    this.#change(name, { others });
  }

  signal(room: string, from: string, data: unknown): void {
    this.#tell({ type: "signals", room, signals: [[from, JSON.parse(writeSignal(data))]] });
  }

  sentIn(name: string): unknown[] {
    return [...this.#roomOf(name).sent];
  }

  #receive(frame: ClientFrame): ServerFrame | undefined {
    if (frame.type === "subscribe") return { type: "subscribed", topics: [], rooms: true };
    if (frame.type === "signal") this.#roomOf(frame.room).sent.push(frame.data);
    if (frame.type === "leave") this.#change(frame.room, { own: undefined });
    if (frame.type !== "join") return undefined;
    const { room, state, turn } = frame;
    this.#change(room, { own: { id: OWN_ID, sub: this.sub, state, turn } });
    return { type: "joined", member: OWN_ID, turn };
  }

  #change(name: string, change: Partial<MemoryRoom>): void {
    const room = { ...this.#roomOf(name), ...change };
    this.#setRows(roomChannel(name), room.own ? [...room.others, room.own] : room.others);
    this.#rooms.set(name, room);
  }

  #roomOf(name: string): MemoryRoom {
    const room = this.#rooms.get(name) ?? { others: [], sent: [] };
    this.#rooms.set(name, room);
    return room;
  }

  #tell(event: SocketEvent): void {
    for (const hear of this.#listeners) hear(event);
  }
}
