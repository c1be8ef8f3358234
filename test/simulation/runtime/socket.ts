// One end of a WebSocket, as the Workers runtime gives it. The other kinds of WebSocket are built on it.
import type { End } from "./network.ts";
import { running } from "./running.ts";

export interface SocketEvent {
  readonly type: "message" | "close";
  readonly data?: string;
  readonly code?: number;
  readonly reason?: string;
}

export const [CONNECTING, OPEN, CLOSING, CLOSED] = [0, 1, 2, 3];

/** The code of a socket that ended with no closing frame. */
const BROKEN = 1006;

export class Socket {
  readyState = OPEN;
  /** The other socket of a `WebSocketPair`. */
  twin: Socket | undefined;
  #end: End | undefined;
  /** What was sent before it had a connection, and what arrived before anyone took it. */
  readonly #unsent: (string | SocketEvent)[] = [];
  readonly #unheard: SocketEvent[] = [];
  #hear: ((event: SocketEvent) => void) | undefined;
  readonly #listeners: [type: string, listener: (event: SocketEvent) => void][] = [];
  #attachment: unknown = null;

  get bufferedAmount(): number {
    return this.#end?.unreadBytes ?? 0;
  }

  connect(end: End): this {
    this.#end = end;
    end.onData = (data) => {
      if (typeof data === "string") this.#arrive({ type: "message", data });
      else this.#closed(data as SocketEvent);
    };
    end.onEnd = () => this.#closed({ type: "close", code: BROKEN, reason: "" });
    for (const frame of this.#unsent.splice(0)) end.send(frame);
    return this;
  }

  /** Gives every event to `hear`, from the first on. */
  take(hear: (event: SocketEvent) => void): void {
    this.#hear = hear;
    // The taker adds its listeners after this call.
    if (this.#unheard.length) queueMicrotask(() => this.#unheard.splice(0).forEach(hear));
  }

  /** A socket that is accepted in this way keeps its Durable Object from hibernating. */
  accept(): void {
    const process = running.scheduler.current;
    process.holds++;
    this.take((event) => {
      if (event.type === "close") process.holds--;
      for (const [type, listener] of this.#listeners) if (type === event.type) listener(event);
    });
  }

  addEventListener(type: string, listener: (event: SocketEvent) => void): void {
    this.#listeners.push([type, listener]);
  }

  send(text: string): void {
    if (this.readyState !== OPEN) throw new TypeError("This socket is closed.");
    if (running.logsWire) running.log(`to ${this.#end?.peer.process.machine.name}: ${text}`);
    this.#transmit(text);
  }

  close(code = 1005, reason = ""): void {
    if (this.readyState !== OPEN) return;
    this.readyState = CLOSING;
    this.#transmit({ type: "close", code, reason });
  }

  terminate(): void {
    if (this.readyState === CLOSED) return;
    const { scheduler } = running;
    this.readyState = CLOSING;
    this.#end?.close();
    scheduler.enter(scheduler.current, () => this.#closed({ type: "close", code: BROKEN, reason: "" }));
  }

  serializeAttachment(value: unknown): void {
    this.#attachment = value;
  }

  deserializeAttachment(): unknown {
    return this.#attachment;
  }

  #transmit(frame: string | SocketEvent): void {
    if (this.#end) this.#end.send(frame);
    else this.#unsent.push(frame);
  }

  #closed(event: SocketEvent): void {
    if (this.readyState === CLOSED) return;
    this.close(event.code, event.reason);
    this.readyState = CLOSED;
    this.#end?.close();
    this.#arrive(event);
  }

  #arrive(event: SocketEvent): void {
    if (this.#hear) this.#hear(event);
    else this.#unheard.push(event);
  }
}

export class WebSocketPair {
  readonly 0 = new Socket();
  readonly 1 = new Socket();

  constructor() {
    this[0].twin = this[1];
    this[1].twin = this[0];
  }
}
