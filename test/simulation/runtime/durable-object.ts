// Runs a Durable Object's class: makes it on demand, gives it events, and lets it hibernate or be reset.
import { START_MS } from "./globals.ts";
import { httpServer } from "./http.ts";
import { ObjectStorage } from "./object-storage.ts";
import { running } from "./running.ts";
import { type Event, type Machine, Process } from "./scheduler.ts";
import type { Socket } from "./socket.ts";

interface Instance {
  fetch(request: Request): Promise<Response>;
  webSocketMessage(socket: Socket, data: string): unknown;
  webSocketClose(socket: Socket): unknown;
  alarm(): unknown;
}

export type ObjectClass = new (state: DurableObjectHost, env: object) => Instance;

type MakeInstance = (state: DurableObjectHost) => Instance;

/** It is also the `state` that its instances are given. */
export class DurableObjectHost {
  readonly id: string;
  readonly storage = new ObjectStorage(() => this.#scheduleAlarm());
  process!: Process;
  /** How long it must be idle to hibernate. */
  readonly #hibernateAfterMs: () => number;
  #lastEventAt = 0;
  readonly #machine: Machine;
  readonly #make: MakeInstance;
  #instance: Instance | undefined;
  /** Resolves when the instance may be given events. */
  #ready: Promise<unknown> | undefined;
  readonly #sockets = new Map<Socket, { tags: string[]; pingedAt?: Date }>();
  #autoResponse: { request: string; response: string } | undefined;
  #alarm: Event | undefined;

  constructor(machine: Machine, make: MakeInstance, hibernateAfterMs: () => number) {
    this.#hibernateAfterMs = hibernateAfterMs;
    this.id = machine.name;
    this.#machine = machine;
    this.#make = make;
    this.#start();
  }

  /** As a crash or a deploy does, this ends the object's memory, timers and sockets, and keeps its storage. */
  abort(): void {
    running.network.kill(this.process);
    this.#sockets.clear();
    this.#instance = undefined;
    this.#start();
  }

  blockConcurrencyWhile(work: () => Promise<unknown>): Promise<unknown> {
    this.#ready = work();
    return this.#ready;
  }

  acceptWebSocket(socket: Socket, tags: string[] = []): void {
    const accepted: { tags: string[]; pingedAt?: Date } = { tags };
    this.#sockets.set(socket, accepted);
    socket.take(({ type, data = "" }) => {
      if (type === "close") {
        void this.#dispatch((instance) => instance.webSocketClose(socket)).then(() =>
          this.#sockets.delete(socket),
        );
      } else if (data !== this.#autoResponse?.request) {
        void this.#dispatch((instance) => instance.webSocketMessage(socket, data));
      } else if (socket.readyState === WebSocket.OPEN) {
        accepted.pingedAt = new Date(Date.now());
        socket.send(this.#autoResponse.response);
      }
    });
  }

  getWebSockets(tag?: string): Socket[] {
    return [...this.#sockets.keys()].filter((socket) => !tag || this.getTags(socket).includes(tag));
  }

  getTags(socket: Socket): string[] {
    return this.#sockets.get(socket)?.tags ?? [];
  }

  setWebSocketAutoResponse(pair: { request: string; response: string }): void {
    this.#autoResponse = pair;
  }

  getWebSocketAutoResponseTimestamp(socket: Socket): Date | null {
    return this.#sockets.get(socket)?.pingedAt ?? null;
  }

  #start(): void {
    this.process = new Process(this.#machine);
    const handle = (request: Request) => this.#dispatch((instance) => instance.fetch(request));
    running.network.servers.set(this.id, httpServer(this.process, handle));
    this.#scheduleAlarm();
  }

  #scheduleAlarm(): void {
    const { scheduler } = running;
    const { alarmAt } = this.storage;
    if (this.#alarm) this.#alarm.run = undefined;
    if (alarmAt === null) return;
    this.#alarm = scheduler.at(alarmAt - START_MS - this.#machine.clockOffsetMs, this.process, async () => {
      await this.#dispatch((instance) => instance.alarm());
      // An alarm stays set until its handler has ended, so one that a reset cut short rings again.
      if (this.storage.alarmAt === alarmAt) this.storage.alarmAt = null;
    });
  }

  /** Nothing shows that an object hibernated until its next event, so that is when it is decided. */
  async #dispatch<Result>(event: (instance: Instance) => Result): Promise<Awaited<Result>> {
    const { process } = this;
    const idleMs = performance.now() - this.#lastEventAt;
    this.#lastEventAt = performance.now();
    if (this.#instance && !process.holds && idleMs > this.#hibernateAfterMs()) {
      running.log("wakes from hibernation");
      this.#instance = undefined;
    }
    process.holds++;
    try {
      if (!this.#instance) {
        this.#instance = this.#make(this);
        await this.#ready;
      }
      return await event(this.#instance);
    } finally {
      process.holds--;
    }
  }
}
