// Stands in for the `ws` package, and for a browser's WebSocket.
import { EventEmitter } from "node:events";
import type { SimulatedResponse } from "./http.ts";
import { CLOSED, CLOSING, CONNECTING, OPEN, type Socket, type SocketEvent } from "./socket.ts";

export class WebSocket extends EventEmitter {
  static readonly CONNECTING = CONNECTING;
  static readonly OPEN = OPEN;
  static readonly CLOSING = CLOSING;
  static readonly CLOSED = CLOSED;
  #socket: Socket | undefined;
  #isAbandoned = false;

  /** Dials a URL, or wraps the socket that a server has been given. */
  constructor(target: string | Socket, options?: { headers?: Record<string, string> }) {
    super();
    if (typeof target === "string") void this.#dial(target, options?.headers);
    else this.#use(target);
  }

  get readyState(): number {
    return this.#socket?.readyState ?? (this.#isAbandoned ? CLOSED : CONNECTING);
  }

  addEventListener(type: string, listener: (event: Omit<SocketEvent, "type">) => void): void {
    this.on(type, (first, second) =>
      listener(type === "close" ? { code: first, reason: second } : { data: first }),
    );
  }

  send(text: string): void {
    if (this.readyState === OPEN) this.#socket?.send(text);
  }

  /** The protocol's own pings are for proxies, of which the simulation has none. */
  ping(): void {}

  close(code?: number, reason?: string): void {
    this.#isAbandoned = true;
    this.#socket?.close(code, reason);
  }

  terminate(): void {
    this.#isAbandoned = true;
    this.#socket?.terminate();
  }

  async #dial(url: string, headers?: Record<string, string>): Promise<void> {
    const response = await fetch(url.replace(/^ws/, "http"), {
      headers: { ...headers, Upgrade: "websocket" },
    }).catch(() => undefined);
    const socket = (response as SimulatedResponse | undefined)?.webSocket;
    if (socket && !this.#isAbandoned) {
      this.#use(socket);
      this.emit("open");
      return;
    }
    socket?.terminate();
    this.#isAbandoned = true;
    this.emit("close", 1006, "");
  }

  #use(socket: Socket): void {
    this.#socket = socket;
    socket.take(({ type, data, code, reason }) =>
      type === "message" ? this.emit(type, data, false) : this.emit(type, code, reason),
    );
  }
}

export default WebSocket;

/** The TCP stream of an upgrade. The gateway writes whole text frames to it. */
export class UpgradeStream {
  readonly socket: Socket;

  constructor(socket: Socket) {
    this.socket = socket;
  }

  get destroyed(): boolean {
    return this.socket.readyState === CLOSED;
  }

  get writableLength(): number {
    return this.socket.bufferedAmount;
  }

  write(frame: Buffer): void {
    this.socket.send(frame.toString("utf8", frame[1] === 126 ? 4 : frame[1] === 127 ? 10 : 2));
  }
}

export class WebSocketServer {
  readonly clients = new Set<WebSocket>();
  #onEmpty: (() => void) | undefined;

  handleUpgrade(
    _request: unknown,
    stream: UpgradeStream,
    _head: unknown,
    take: (socket: WebSocket) => void,
  ): void {
    const socket = new WebSocket(stream.socket);
    this.clients.add(socket);
    socket.on("close", () => {
      this.clients.delete(socket);
      if (!this.clients.size) this.#onEmpty?.();
    });
    take(socket);
  }

  close(closed: () => void): void {
    this.#onEmpty = closed;
    if (!this.clients.size) closed();
  }
}
