// Works out what one returning client has missed: first from the log, and then from the live stream.
import { MessageType } from "socket.io-adapter";
import type { Link } from "./link.ts";
import { replayablePacket, type ServerMessage, withOffset } from "./messages.ts";
import type { Packet } from "./server-types.ts";
import type { SavedSession } from "./sessions.ts";
import { isSameMessage, type Place, placeAfter, type Repeats, Stream } from "./stream.ts";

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
  readonly #link: Link;
  readonly #namespace: string;
  readonly #session: SavedSession;

  constructor(link: Link, namespace: string, session: SavedSession) {
    this.#link = link;
    this.#namespace = namespace;
    this.#session = session;
    this.rooms = new Set(session.rooms);
  }

  /** Reads all that the client missed, through the bundle that holds the mark. Gives the reader, if that went well. */
  async readLog(offset: string, markId: string, signal: AbortSignal): Promise<Stream | undefined> {
    const { deliveries, place, repeats } = this.#session;
    const isMark = (message: ServerMessage): boolean => message.type === "mark" && message.id === markId;
    if (offset !== deliveries.last) await this.#readUnreceived(offset, isMark, signal);
    if (!this.isExact) return undefined;
    const stream = await this.#replay(place, repeats, signal, (message, at) => {
      this.take(message, at);
      return isMark(message);
    });
    return this.isExact ? stream : undefined;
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

  /** Passes each message after `start` to `visit`, through the first bundle in which that returns true. */
  async #replay(
    start: Place,
    repeats: Repeats,
    signal: AbortSignal,
    visit: (message: ServerMessage, offset: string) => boolean,
  ): Promise<Stream> {
    let isDone = false;
    const message = (each: ServerMessage, offset: string): void => {
      if (visit(each, offset)) isDone = true;
    };
    const gap = (): void => {
      this.isExact = false;
    };
    const stream = new Stream({ message, gap }, start, repeats);
    for await (const event of await this.#link.listen(this.#link.channel, start.after, signal)) {
      stream.read(event);
      if (isDone || !this.isExact) break;
    }
    if (!isDone) gap();
    return stream;
  }

  #isAddressed(message: ServerMessage): boolean {
    if (!("data" in message) || message.nsp !== this.#namespace || !("opts" in message.data)) return false;
    const { rooms, except } = message.data.opts;
    const isIn = (room: string): boolean => this.rooms.has(room);
    return (!rooms.length || rooms.some(isIn)) && !except.some(isIn);
  }
}
