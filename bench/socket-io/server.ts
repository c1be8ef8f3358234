// One Socket.IO server of a pair. The one that receives has a client, which counts the broadcasts.
import { createServer } from "node:http";
import { setImmediate as nextTurn } from "node:timers/promises";
import { Server, type ServerOptions } from "socket.io";
import { io as openClient } from "socket.io-client";
import { listenOnLoopback } from "../edge/servers/node-server.ts";
import { clockMs } from "../harness.ts";
import { serve } from "../part.ts";
import { type Order, orderOf } from "../payload.ts";

export interface Arrival {
  readonly at: number;
  /** Of the ids that arrived. */
  readonly sum: number;
}

export type PairedServer = {
  /** Resolves once a client of its own, if it is to have one, is connected. */
  start(url: string, options: { recovery: boolean; client: boolean }): Promise<void>;
  serverCount(): Promise<number>;
  /** Broadcasts the orders from 1 to `count`, and gives the time at which it began. */
  broadcast(count: number): Promise<number>;
  expect(count: number): void;
  arrival(): Promise<Arrival>;
};

const BROADCASTS_PER_TURN = 100;

export function servePaired(adapterFor: (url: string) => Promise<unknown>): void {
  let io: Server;
  let arrival = Promise.withResolvers<Arrival>();
  let left = 0;
  let sum = 0;
  const functions: PairedServer = {
    async start(url, { recovery, client }) {
      const http = createServer();
      const adapter = (await adapterFor(url)) as ServerOptions["adapter"];
      io = new Server(http, { adapter, ...(recovery && { connectionStateRecovery: {} }) });
      const address = await listenOnLoopback(http);
      if (!client) return;
      const socket = openClient(address, { transports: ["websocket"] }).on("order", ({ id }: Order) => {
        sum += id;
        if (!--left) arrival.resolve({ at: clockMs(), sum });
      });
      await new Promise<void>((resolve) => socket.once("connect", resolve));
    },
    serverCount: () => io.sockets.adapter.serverCount(),
    async broadcast(count) {
      const startedAt = clockMs();
      for (let id = 1; id <= count; id++) {
        io.emit("order", orderOf(id));
        if (id % BROADCASTS_PER_TURN === 0) await nextTurn();
      }
      return startedAt;
    },
    expect(count) {
      arrival = Promise.withResolvers();
      left = count;
      sum = 0;
    },
    arrival: () => arrival.promise,
  };
  serve(functions);
}
