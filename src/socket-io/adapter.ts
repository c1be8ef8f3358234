// The adapter of one namespace: it sends what Socket.IO asks of the cluster, and applies what the cluster sends.
import { randomUUID } from "node:crypto";
import {
  Adapter,
  type BroadcastOptions,
  type ClusterAdapterOptions,
  ClusterAdapterWithHeartbeat,
  type ClusterMessage,
  type ClusterResponse,
  MessageType,
  type Session,
} from "socket.io-adapter";
import type { Link, Member } from "./link.ts";
import { replayablePacket, type ServerMessage, withOffset } from "./messages.ts";
import { Recovery } from "./recovery.ts";
import type { Namespace, Packet, Socket } from "./server-types.ts";
import { isDisposable } from "./side-channel.ts";

/** The sender that Socket.IO does not count as a server. */
const NO_SERVER = "emitter";

type Unaddressed<Each> = Each extends unknown ? Omit<Each, "uid" | "nsp"> : never;
/** A message that concerns the sockets of every server, its sender's too. */
type Command = Unaddressed<Extract<ClusterMessage, { data: { opts: unknown } }>> & { serial?: number };

const COMMANDS: readonly unknown[] = [
  MessageType.BROADCAST,
  MessageType.SOCKETS_JOIN,
  MessageType.SOCKETS_LEAVE,
  MessageType.DISCONNECT_SOCKETS,
];

const listed = ({ rooms, except = new Set(), flags = {} }: BroadcastOptions): Command["data"]["opts"] => ({
  rooms: [...rooms],
  except: [...except],
  flags,
});

/**
 * Without recovery, a command is applied here at once and elsewhere from the log. With recovery, it is applied here
 * too when it comes back from the log, because an offset means something only if all clients see one order.
 */
export class LogAdapter extends ClusterAdapterWithHeartbeat implements Member {
  declare readonly nsp: Namespace;
  readonly #link: Link;
  readonly #recovery: Recovery | undefined;
  /** With recovery: the broadcasts that wait for acknowledgements, by request. */
  readonly #awaitingAcks = new Map<string, { count(clients: number): void; ack(reply: unknown): void }>();
  /** True while a `socketsLeave` is applied, which comes from the log and so overtakes nothing. */
  #isLeavingInOrder = false;
  #closing: Promise<void> | undefined;

  constructor(nsp: Namespace, link: Link, options: ClusterAdapterOptions) {
    super(nsp, options);
    this.#link = link;
    const settings = nsp.server.opts.connectionStateRecovery;
    if (settings) this.#recovery = new Recovery(this, link, settings.maxDisconnectionDuration);
    link.join(nsp.name, this);
    // Early releases of Socket.IO 4.8 do not call it.
    this.init();
    // A client that was let in before the server can hear the others would miss their broadcasts.
    nsp.use((_, next) => void link.ready.then(() => next()));
  }

  connected(): void {
    this.init();
  }

  gap(): void {
    this.#recovery?.gap();
    for (const socket of [...this.nsp.sockets.values()]) socket.conn.close();
  }

  receive(message: ServerMessage, offset?: string): void {
    if (offset) this.#recovery?.receive(message, offset);
    if (!("uid" in message)) return;
    this.#isLeavingInOrder = message.type === MessageType.SOCKETS_LEAVE;
    try {
      if (message.uid !== this.uid) this.#apply(message as ClusterMessage, offset);
      else if (this.#recovery && offset && COMMANDS.includes(message.type))
        this.#applyOwn(message as Command, this.#recovery, offset);
    } finally {
      this.#isLeavingInOrder = false;
    }
  }

  override async close(): Promise<void> {
    if (!this.#closing) {
      super.close();
      this.#closing = this.#link.leave(this.nsp.name, this);
    }
    await this.#closing;
  }

  override broadcast(packet: Packet, opts: BroadcastOptions): Promise<void> {
    const [room = ""] = opts.rooms;
    const socket = opts.rooms.size === 1 && !opts.except?.size ? this.nsp.sockets.get(room) : undefined;
    const command: Command = { type: MessageType.BROADCAST, data: { packet, opts: listed(opts) } };
    if (socket && !opts.flags?.local && !opts.flags?.volatile)
      command.serial = this.#recovery?.noteEmit(socket, packet);
    return this.#command(command);
  }

  override broadcastWithAck(
    packet: Packet,
    opts: BroadcastOptions,
    count: (clients: number) => void,
    ack: (reply: unknown) => void,
  ): void {
    if (!this.#recovery || opts.flags?.local || opts.flags?.volatile) {
      super.broadcastWithAck(packet, opts, count, ack);
      return;
    }
    // The base class would give it to local clients at once, ahead of earlier packets that are still in the log.
    const requestId = randomUUID();
    void this.#command({ type: MessageType.BROADCAST, data: { packet, requestId, opts: listed(opts) } });
    this.#awaitingAcks.set(requestId, { count, ack });
    setTimeout(() => this.#awaitingAcks.delete(requestId), opts.flags?.timeout).unref();
  }

  override onResponse(response: ClusterResponse): void {
    const waiting = this.#awaitingAcks.get(response.data.requestId);
    if (waiting && response.type === MessageType.BROADCAST_CLIENT_COUNT)
      waiting.count(response.data.clientCount);
    else if (waiting && response.type === MessageType.BROADCAST_ACK) waiting.ack(response.data.packet);
    else super.onResponse(response);
  }

  override addSockets(opts: BroadcastOptions, rooms: string[]): Promise<void> {
    return this.#command({ type: MessageType.SOCKETS_JOIN, data: { opts: listed(opts), rooms } });
  }

  override delSockets(opts: BroadcastOptions, rooms: string[]): Promise<void> {
    return this.#command({ type: MessageType.SOCKETS_LEAVE, data: { opts: listed(opts), rooms } });
  }

  override disconnectSockets(opts: BroadcastOptions, close: boolean): Promise<void> {
    return this.#command({ type: MessageType.DISCONNECT_SOCKETS, data: { opts: listed(opts), close } });
  }

  override async fetchSockets(opts: BroadcastOptions): Promise<unknown[]> {
    return super.fetchSockets(opts).finally(() => {
      const error = !opts.flags?.local && this.#link.cutOffError;
      if (error) throw error;
    });
  }

  override serverSideEmit(packet: unknown[]): Promise<void> {
    const ack = packet.at(-1);
    if (typeof ack !== "function") return super.serverSideEmit(packet);
    const checked = (error: unknown, replies: unknown): void =>
      ack(this.#link.cutOffError ?? error ?? null, replies);
    return super.serverSideEmit(packet.with(-1, checked));
  }

  override addAll(id: string, rooms: Set<string>): void {
    void super.addAll(id, rooms);
    // A socket joins its own room just before its client is told that it is connected.
    const socket = rooms.has(id) && this.nsp.sockets.get(id);
    if (socket) this.#recovery?.connect(socket);
  }

  override del(id: string, room: string): void {
    if (!this.#isLeavingInOrder && this.sids.get(id)?.has(room)) this.#recovery?.noteLeave(id, room);
    void super.del(id, room);
  }

  override delAll(id: string): void {
    this.#recovery?.forget(id);
    super.delAll(id);
  }

  override persistSession(session: Omit<Session, "missedPackets">): void {
    this.#recovery?.save(session);
  }

  override async restoreSession(pid: string, offset: string): Promise<Session> {
    // Socket.IO takes null for no session, although its types do not say so.
    return ((await this.#recovery?.restore(pid, offset)) ?? null) as Session;
  }

  /** It returns no offset, since the log gives one only after the commit. See `receive`. */
  protected doPublish(message: ClusterMessage | ClusterResponse): Promise<string> {
    try {
      this.#send(message);
    } catch (error) {
      // The base class would hide it.
      this.#link.report(error);
    }
    return Promise.resolve("");
  }

  protected async doPublishResponse(requester: string, response: ClusterResponse): Promise<void> {
    if (requester === NO_SERVER) this.onResponse(response);
    else await this.doPublish(response);
  }

  #send(message: ClusterMessage | ClusterResponse): void {
    // A namespace that was closed for being empty may still emit, and must not count as a server again.
    this.#link.send(this.#closing ? { ...message, uid: NO_SERVER } : message);
  }

  /** Not async, so that a packet which cannot be sent throws at the `emit`, whose caller never sees the promise. */
  #command(command: Command): Promise<void> {
    const message = { ...command, uid: this.uid, nsp: this.nsp.name } as ClusterMessage & Command;
    const { rooms, flags } = command.data.opts;
    const recovery = flags.local || isDisposable(message) ? undefined : this.#recovery;
    if (recovery && command.type === MessageType.BROADCAST && rooms.length && !command.serial)
      recovery.sendToRooms(rooms, (serial) => this.#send(Object.assign(message, { serial })));
    else if (!flags.local) this.#send(message);
    if (!recovery) this.#apply({ ...message, uid: NO_SERVER });
    return Promise.resolve();
  }

  /** Each socket has a room that is named by its id, which is how those that have left are reached. */
  #applyOwn(command: Command, recovery: Recovery, offset: string): void {
    const { opts } = command.data;
    recovery.withLeavers(command.serial, (ids) => {
      const data = { ...command.data, opts: { ...opts, rooms: [...opts.rooms, ...ids] } };
      this.#apply({ ...command, data, uid: NO_SERVER } as ClusterMessage, offset);
    });
  }

  #apply(message: ClusterMessage, offset?: string): void {
    if (message.type !== MessageType.BROADCAST || message.data.requestId !== undefined) {
      this.onMessage(message);
      return;
    }
    // The base class would add an offset to local packets too. It needs to learn only that the sender is alive.
    this.onMessage({ type: MessageType.HEARTBEAT, uid: message.uid, nsp: message.nsp });
    const { rooms, except, flags } = message.data.opts;
    const opts = { rooms: new Set(rooms), except: new Set(except), flags };
    let packet = message.data.packet as Packet;
    const recovery = this.#recovery;
    if (recovery && offset && replayablePacket(message)) {
      packet = withOffset(packet, offset);
      // biome-ignore lint/complexity/useLiteralKeys: It is typed as private, and alone finds the recipients at once.
      this["apply"](opts, (socket: Socket) => recovery.noteDelivery(socket, offset));
    }
    Adapter.prototype.broadcast.call(this, packet, opts);
  }
}
