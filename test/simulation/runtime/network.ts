// Connections between processes. Each keeps its order, as TCP does, and can be slow, stand still or break.
import type { Process, Scheduler } from "./scheduler.ts";

/** One end of a connection. */
export class End {
  readonly process: Process;
  peer!: End;
  isOpen = true;
  /** What this end has sent and the other has not read. */
  unreadBytes = 0;
  /** What this end sends arrives no earlier than this. */
  heldUntil = 0;
  onData: (data: unknown) => void = () => {};
  /** The other end has gone, or the connection has broken. */
  onEnd: () => void = () => {};
  readonly #network: Network;
  /** Once it is set, nothing more arrives here. */
  #isCut = false;

  constructor(network: Network, process: Process) {
    this.#network = network;
    this.process = process;
  }

  send(data: unknown): void {
    if (!this.isOpen) return;
    const bytes = typeof data === "string" ? data.length : 0;
    this.unreadBytes += bytes;
    this.#transmit((peer) => {
      this.unreadBytes -= bytes;
      peer.onData(data);
    });
  }

  /** The other end still gets what was sent. */
  close(): void {
    if (!this.isOpen) return;
    this.#transmit((peer) => peer.#end());
    this.#shut();
  }

  /** Loses whatever is on its way here. This end learns of that only after `afterMs`. */
  cut(afterMs: number): void {
    const { scheduler } = this.#network;
    this.#isCut = true;
    scheduler.at(scheduler.now + afterMs, this.process, () => this.#end());
  }

  #transmit(arrive: (peer: End) => void): void {
    const { scheduler } = this.#network;
    const { peer } = this;
    this.heldUntil = Math.max(this.heldUntil, scheduler.now + this.#network.delayMs());
    scheduler.at(this.heldUntil, peer.process, () => {
      if (peer.isOpen && !peer.#isCut) arrive(peer);
    });
  }

  #end(): void {
    if (!this.isOpen) return;
    this.#shut();
    this.onEnd();
  }

  #shut(): void {
    this.isOpen = false;
    this.#network.ends.delete(this);
  }
}

/** What takes the connections to one address. `accept` only sets the end's callbacks. */
export interface Server {
  readonly process: Process;
  accept(end: End): void;
}

export class Network {
  readonly scheduler: Scheduler;
  /** Every end that is open. */
  readonly ends = new Set<End>();
  readonly servers = new Map<string, Server>();
  /** Until when each machine can make no connection, and take none. */
  readonly isolatedUntil = new Map<string, number>();
  readonly #maxDelayMs: number;

  constructor(scheduler: Scheduler, maxDelayMs: number) {
    this.scheduler = scheduler;
    this.#maxDelayMs = maxDelayMs;
  }

  /** Most delays are far below the longest. */
  delayMs(): number {
    const share = this.scheduler.random.next();
    return 0.05 + this.#maxDelayMs * share * share * share;
  }

  /** Connects the current process to `address`. If nothing can be reached there, the end that it gives soon breaks. */
  dial(address: string): End {
    const { current, now } = this.scheduler;
    const server = this.servers.get(address);
    const near = new End(this, current);
    const far = new End(this, server?.process ?? current);
    near.peer = far;
    far.peer = near;
    const isIsolated = ({ process }: End): boolean =>
      now < (this.isolatedUntil.get(process.machine.name) ?? 0);
    if (!server?.process.alive || isIsolated(near) || isIsolated(far)) {
      far.isOpen = false;
      near.cut(this.delayMs());
    } else {
      this.ends.add(near).add(far);
      server.accept(far);
    }
    return near;
  }

  /** Ends a process at once. The other ends of its connections lose what is on its way, and are told after `noticeMs`. */
  kill(process: Process, noticeMs: number = this.delayMs()): void {
    process.alive = false;
    for (const end of this.ends) {
      if (end.process !== process) continue;
      this.ends.delete(end);
      end.peer.cut(noticeMs);
    }
  }
}
