// Remembers who has left a room while this server's own broadcast to it was on its way through the log.

interface Underway {
  readonly rooms: ReadonlySet<string>;
  readonly leavers: string[];
}

/** `io.to(room).emit("closed"); socket.leave(room)` must deliver the packet, although it comes back after the leave. */
export class Leavers {
  readonly #underway = new Map<number, Underway>();

  sent(serial: number, rooms: ReadonlySet<string>): void {
    this.#underway.set(serial, { rooms, leavers: [] });
  }

  /** Gives the serial numbers of the broadcasts that the socket is still owed from this room. */
  left(room: string, socketId: string): number[] {
    const owed: number[] = [];
    for (const [serial, { rooms, leavers }] of this.#underway) {
      if (!rooms.has(room)) continue;
      leavers.push(socketId);
      owed.push(serial);
    }
    return owed;
  }

  /** Gives the ids of the sockets that are owed the broadcast, which has come back. */
  take(serial: number): string[] {
    const leavers = this.#underway.get(serial)?.leavers ?? [];
    this.#underway.delete(serial);
    return leavers;
  }

  clear(): void {
    this.#underway.clear();
  }
}
