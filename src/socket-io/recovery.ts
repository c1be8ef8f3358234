// Connection state recovery for one namespace: notes what each socket is sent, and saves and restores sessions.
import { randomUUID } from "node:crypto";
import type { Adapter, Session } from "socket.io-adapter";
import { abortable, after } from "../core/async/time.ts";
import { HeraldError, toHeraldError } from "../core/errors.ts";
import { Leavers } from "./leavers.ts";
import type { Link } from "./link.ts";
import type { ServerMessage } from "./messages.ts";
import { Missed } from "./missed.ts";
import type { Packet, Socket } from "./server-types.ts";
import { type Deliveries, type SavedSession, Sessions, sessionKey } from "./sessions.ts";
import { SharedReplays } from "./shared-replays.ts";
import { hasRead } from "./stream.ts";

/** After this long, a returning client is connected without its session. */
const RESTORE_TIMEOUT_MS = 15_000;
/** How long the other servers get to save a session that one of them may still hold. */
const RELEASE_TIMEOUT_MS = 3_000;

interface Tracked {
  readonly key: string;
  /** Unset once the socket has missed something, so that its session is not saved. */
  deliveries: Deliveries | undefined;
  /** What was emitted to this socket alone and has not come back from the log, by serial number. */
  readonly underway: Map<number, Packet>;
  /** The broadcasts that it is owed from rooms which it has left. A replay goes by its rooms, and would miss them. */
  readonly owed: Set<number>;
}

/** A client on its way back, which needs the live messages that follow its mark. */
interface Returning {
  hear(message: ServerMessage, offset: string): void;
  readonly missed: Missed;
}

const noneAfter = (last: string | undefined): Deliveries => ({
  count: 0,
  first: undefined,
  last,
  before: last,
});

export class Recovery {
  readonly #adapter: Adapter;
  readonly #link: Link;
  readonly #replays: SharedReplays;
  readonly #sessions: Sessions;
  readonly #namespace: string;
  readonly #maxAwayMs: number;
  readonly #tracked = new Map<string, Tracked>();
  readonly #socketsByKey = new Map<string, Socket>();
  readonly #returning = new Map<string, Returning>();
  readonly #marks = new Map<string, () => void>();
  readonly #leavers = new Leavers();
  /** It starts anywhere, so that a server does not take another's packet for its own. */
  #serial = Math.floor(Math.random() * 2 ** 48);

  constructor(adapter: Adapter, link: Link, maxAwayMs: number) {
    this.#adapter = adapter;
    this.#link = link;
    this.#sessions = new Sessions(link);
    this.#replays = new SharedReplays(link);
    this.#namespace = adapter.nsp.name;
    this.#maxAwayMs = maxAwayMs;
    const roomsChanged = (_: string, id: string): void => this.#roomsChanged(id);
    adapter.on("join-room", roomsChanged).on("leave-room", roomsChanged);
  }

  /** Starts to track a socket. One that has returned gets what it missed now, when any middleware has let it in. */
  connect(socket: Socket): void {
    if (this.#tracked.has(socket.id)) return;
    const missed = this.#returning.get(socket.id)?.missed;
    this.#returning.delete(socket.id);
    const key = sessionKey(this.#namespace, socket.pid);
    const tracked: Tracked = { key, deliveries: undefined, underway: new Map(), owed: new Set() };
    this.#tracked.set(socket.id, tracked);
    this.#socketsByKey.set(key, socket);
    if (socket.recovered && !missed?.isExact) {
      // Socket.IO must finish connecting the socket, or it would never clean it up.
      process.nextTick(() => socket.conn.close());
      return;
    }
    for (const packet of missed?.packets ?? []) socket.packet(packet);
    const offset = missed?.packets.at(-1)?.data.at(-1) ?? socket.handshake.auth.offset;
    tracked.deliveries = noneAfter(typeof offset === "string" ? offset : undefined);

    // `socket.emit("bye"); socket.disconnect()` must deliver the packet, and no hook of the adapter runs in time.
    const disconnect = socket.disconnect.bind(socket);
    socket.disconnect = (close) => {
      for (const packet of tracked.underway.values()) socket.packet(packet);
      tracked.underway.clear();
      return disconnect(close);
    };
  }

  forget(id: string): void {
    this.#socketsByKey.delete(this.#tracked.get(id)?.key ?? "");
    this.#tracked.get(id)?.underway.clear();
    this.#tracked.delete(id);
    this.#returning.delete(id);
  }

  /** Gives the serial number under which the packet will come back. */
  noteEmit(socket: Socket, packet: Packet): number {
    this.#tracked.get(socket.id)?.underway.set(++this.#serial, packet);
    return this.#serial;
  }

  /** Has `send` send a broadcast under a serial number. If that throws, nothing waits for it to come back. */
  sendToRooms(rooms: readonly string[], send: (serial: number) => void): void {
    const serial = ++this.#serial;
    send(serial);
    this.#leavers.sent(serial, new Set(rooms));
  }

  /** Notes a leave that takes effect at once, and so overtakes the broadcasts that are still in the log. */
  noteLeave(id: string, room: string): void {
    for (const serial of this.#leavers.left(room, id)) this.#tracked.get(id)?.owed.add(serial);
  }

  /** Calls `deliver` with the ids of the sockets that have left the rooms of a broadcast since it was emitted here. */
  withLeavers(serial: number | undefined, deliver: (ids: string[]) => void): void {
    const ids = serial ? this.#leavers.take(serial) : [];
    deliver(ids);
    for (const id of ids) {
      this.#tracked.get(id)?.owed.delete(serial as number);
      this.#roomsChanged(id);
    }
  }

  noteDelivery(socket: Socket, offset: string): void {
    const deliveries = this.#tracked.get(socket.id)?.deliveries;
    if (!deliveries) return;
    deliveries.count++;
    deliveries.first ??= offset;
    deliveries.last = offset;
  }

  /** Takes each live message of the namespace, before it is applied. */
  receive(message: ServerMessage, offset: string): void {
    for (const { hear } of this.#returning.values()) hear(message, offset);
    if (message.type === "mark") this.#marks.get(message.id)?.();
    else if (message.type === "release") this.#release(message.key);
    else if ("serial" in message && "data" in message && "opts" in message.data)
      this.#tracked.get(message.data.opts.rooms[0] ?? "")?.underway.delete(message.serial as number);
  }

  gap(): void {
    this.#leavers.clear();
    for (const tracked of this.#tracked.values()) tracked.deliveries = undefined;
    for (const { missed } of this.#returning.values()) missed.isExact = false;
  }

  save({ sid, rooms, data }: Omit<Session, "missedPackets">): void {
    const { key, deliveries, owed } = this.#tracked.get(sid) ?? {};
    if (!key || !deliveries || owed?.size) return;
    const { place, repeats } = this.#link.stream;
    const expiresAt = Math.min(Date.now() + this.#maxAwayMs, Number.MAX_SAFE_INTEGER);
    try {
      this.#sessions.save(key, { sid, rooms, data, expiresAt, deliveries, place, repeats });
    } catch (error) {
      this.#link.report(error);
    }
  }

  /** Gives nothing unless the client can get exactly what it missed. Both arguments come from the client. */
  async restore(pid: string, offset: string): Promise<Session | undefined> {
    const stop = new AbortController();
    const deadline = after(RESTORE_TIMEOUT_MS, () => {
      const message = `A Socket.IO session was not restored in ${RESTORE_TIMEOUT_MS} ms, so its client starts afresh.`;
      stop.abort(new HeraldError("TIMEOUT", `${message} Check the database's load and connection.`));
    }).unref();
    try {
      return await abortable(this.#restore(pid, offset, stop.signal), stop.signal);
    } catch (error) {
      const what = "Could not restore a Socket.IO session, so its client starts afresh";
      if (!this.#link.closed) this.#link.report(toHeraldError(error, "CONNECTION_FAILED", what));
      return undefined;
    } finally {
      clearTimeout(deadline);
    }
  }

  async #restore(pid: string, offset: string, signal: AbortSignal): Promise<Session | undefined> {
    const nsp = this.#namespace;
    const key = sessionKey(nsp, pid);
    await abortable(this.#link.ready, signal);
    this.#release(key);
    const session = (await this.#sessions.claim(key, signal)) ?? (await this.#claimFromHolder(key, signal));
    if (!session || session.expiresAt < Date.now()) return undefined;

    // The replay ends at a mark, and the live messages that follow the mark wait until it has.
    const { sid, data } = session;
    const missed = new Missed(this.#replays, nsp, session);
    const held: [ServerMessage, string][] = [];
    const returning: Returning = { missed, hear() {} };
    const id = randomUUID();
    const marked = new Promise<void>((resolve) => {
      this.#marks.set(id, () => {
        returning.hear = (message, at) => held.push([message, at]);
        resolve();
      });
    });
    let isRestored = false;
    try {
      this.#returning.set(sid, returning);
      this.#link.send({ type: "mark", nsp, id });
      const replayed = await missed.readLog(offset, id, signal);
      if (!replayed) return undefined;
      await abortable(marked, signal);
      this.#link.stream.learn(replayed);
      for (const [message, at] of held) if (!hasRead(replayed, at)) missed.take(message, at);
      returning.hear = (message, at) => missed.take(message, at);
      missed.hasFixedRooms = true;
      isRestored = missed.isExact;
    } finally {
      this.#marks.delete(id);
      if (!isRestored) this.#returning.delete(sid);
    }
    return isRestored ? { sid, pid, data, rooms: [...missed.rooms], missedPackets: [] } : undefined;
  }

  #roomsChanged(id: string): void {
    const tracked = this.#tracked.get(id);
    if (tracked?.deliveries) tracked.deliveries = noneAfter(tracked.deliveries.last);
  }

  /** Closes the socket of a client that has come back on another connection, which saves its session. */
  #release(key: string): void {
    this.#socketsByKey.get(key)?.conn.close(true);
  }

  /**
   * A client can be back before its old server has noticed that it left. Each server writes in order, so once it has
   * answered a request that follows the release, it has saved the session if it held it.
   */
  async #claimFromHolder(key: string, signal: AbortSignal): Promise<SavedSession | undefined> {
    this.#link.send({ type: "release", nsp: this.#namespace, key });
    const nobody = {
      rooms: new Set([key]),
      except: new Set<string>(),
      flags: { timeout: RELEASE_TIMEOUT_MS },
    };
    await this.#adapter.fetchSockets(nobody).catch(() => {});
    return this.#sessions.claim(key, signal);
  }
}
