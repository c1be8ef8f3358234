// Works out what one returning client has missed: first from the log, and then from the live stream.
import { MessageType } from "socket.io-adapter";
import { replayablePacket, type ServerMessage, withOffset } from "./messages.ts";
import type { Packet } from "./server-types.ts";
import type { SavedSession } from "./sessions.ts";
import type { SharedReplays, Visit } from "./shared-replays.ts";
import { isSameMessage, type Place, placeAfter, type Repeats } from "./stream.ts";

/** A client that has missed more starts afresh, since all of it would wait in memory for its connection. */
const MAX_MISSED_PACKETS = 100_000;

export class Missed {
  /** The socket's rooms, with what `socketsJoin` and `socketsLeave` did to them while it was away. */
  readonly rooms: Set<string>;
  readonly packets: Packet[] = [];
  /** False once the client cannot be given exactly what it missed. */
  isExact = true;
  /** Set once Socket.IO has been given the rooms, after which they cannot change. */
  hasFixedRooms = false;
  readonly #replays: SharedReplays;
  readonly #namespace: string;
  readonly #session: SavedSession;

  constructor(replays: SharedReplays, namespace: string, session: SavedSession) {
    this.#replays = replays;
    this.#namespace = namespace;
    this.#session = session;
    this.rooms = new Set(session.rooms);
  }

  /** Reads all that the client missed, through the bundle that holds the mark. Gives what was known there. */
  async readLog(offset: string, markId: string, signal: AbortSignal): Promise<Repeats | undefined> {
    const { deliveries, place, repeats } = this.#session;
    const isMark = (message: ServerMessage): boolean => message.type === "mark" && message.id === markId;
    if (offset !== deliveries.last) await this.#readUnreceived(offset, isMark, signal);
    if (!this.isExact) return undefined;
    return this.#replay(place, repeats, signal, (message, at) => {
      this.take(message, at);
      return isMark(message);
    });
  }

  /** Takes the next message that was sent while the client was away. */
  take(message: ServerMessage, offset: string): void {
    if (!this.isExact || !this.#isAddressed(message)) return;
    const packet = replayablePacket(message);
    if (packet) this.isExact = this.packets.push(withOffset(packet, offset)) <= MAX_MISSED_PACKETS;
    else if (message.type === MessageType.DISCONNECT_SOCKETS) this.isExact = false;
    else if (message.type === MessageType.SOCKETS_JOIN || message.type === MessageType.SOCKETS_LEAVE) {
      const change = message.type === MessageType.SOCKETS_JOIN ? "add" : "delete";
      for (const room of message.data.rooms) this.rooms[change](room);
      if (this.hasFixedRooms) this.isExact = false;
    }
  }

  /**
   * Reads the packets that the old server sent and the client did not get. The client chooses `offset`, so it is given
   * no more than that server counted: an older offset would show it a room's past from before it joined.
   */
  async #readUnreceived(
    offset: string,
    isMark: (message: ServerMessage) => boolean,
    signal: AbortSignal,
  ): Promise<void> {
    const { deliveries, repeats } = this.#session;
    const { count, first, last, before } = deliveries;
    const missedAll = offset === before;
    const place = first && placeAfter(missedAll ? first : offset);
    if (!place || !last) {
      this.isExact = false;
      return;
    }
    const start = missedAll ? { ...place, skip: place.skip - 1 } : place;
    const most = missedAll ? count : count - 1;
    let isPastLast = false;
    await this.#replay(start, { numbers: [], cursors: repeats.cursors }, signal, (message, at) => {
      if (isPastLast) return true;
      if (replayablePacket(message)) this.take(message, at);
      if (this.packets.length > most || isMark(message)) this.isExact = false;
      isPastLast = isSameMessage(at, last);
      return isPastLast;
    });
  }

  /** Ends early once the result cannot be exact. */
  async #replay(
    start: Place,
    repeats: Repeats,
    signal: AbortSignal,
    visit: Visit,
  ): Promise<Repeats | undefined> {
    const known = await this.#replays.read(
      start,
      repeats,
      (message, at) => !this.isExact || visit(message, at),
      signal,
    );
    if (!known) this.isExact = false;
    return this.isExact ? known : undefined;
  }

  #isAddressed(message: ServerMessage): boolean {
    if (!("data" in message) || message.nsp !== this.#namespace || !("opts" in message.data)) return false;
    const { rooms, except } = message.data.opts;
    const isIn = (room: string): boolean => this.rooms.has(room);
    return (!rooms.length || rooms.some(isIn)) && !except.some(isIn);
  }
}
