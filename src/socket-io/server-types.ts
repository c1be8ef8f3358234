// The parts of a Socket.IO server that the adapter uses. `socket.io-adapter` types all of them as `any`.

export interface Packet {
  readonly type: number;
  readonly data: readonly unknown[];
  /** Set if the client is to acknowledge it. */
  readonly id?: number;
}

export interface Socket {
  readonly id: string;
  /** The secret with which its client asks for the session again. */
  readonly pid: string;
  readonly recovered: boolean;
  readonly handshake: { readonly auth: { readonly offset?: unknown } };
  /** Closing the transport makes the client reconnect, which `disconnect` does not. */
  readonly conn: { close(discard?: boolean): void };
  packet(packet: Packet): void;
  disconnect(close?: boolean): unknown;
}

export interface Namespace {
  readonly name: string;
  readonly sockets: ReadonlyMap<string, Socket>;
  readonly server: {
    readonly opts: { readonly connectionStateRecovery?: { readonly maxDisconnectionDuration: number } };
  };
  use(middleware: (socket: Socket, next: () => void) => void): unknown;
}
