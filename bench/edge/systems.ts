// Starts the server side of each contender, listening to Postgres on one channel.
import { randomUUID } from "node:crypto";
import { fileURLToPath } from "node:url";
import { type LocalWorker, startWorker } from "../../test/support/worker.ts";
import { startPart } from "../part.ts";
import type { BridgeProcess } from "./servers/bridge.ts";
import type { PartyFeeder } from "./servers/party-feeder.ts";

export type SystemName = "pgherald" | "Socket.IO" | "partyserver";

export interface System {
  /** Where clients connect. */
  readonly url: string;
  readonly worker?: LocalWorker;
  stop(): Promise<unknown>;
}

/** Declared here, because importing a type from `peers/` would make the type check need the peers installed. */
export type SocketIoServer = {
  /** Resolves with the URL for clients, once Postgres is listening. */
  start(databaseUrl: string, channel: string): Promise<string>;
};

const fileOf = (name: string): URL => new URL(`${name}.ts`, import.meta.url);

export const SYSTEMS: Record<SystemName, (databaseUrl: string, channel: string) => Promise<System>> = {
  async pgherald(databaseUrl, channel) {
    const secret = randomUUID();
    const worker = await startWorker({
      vars: { HERALD_BRIDGE_SECRET: secret, HERALD_PUBLIC_CHANNELS: channel },
    });
    const bridge = startPart<BridgeProcess>(fileOf("servers/bridge"));
    await bridge.start(databaseUrl, channel, worker.url, secret);
    return { url: worker.wsUrl, worker, stop: () => Promise.all([bridge.stop(), worker.destroy()]) };
  },

  async "Socket.IO"(databaseUrl, channel) {
    const server = startPart<SocketIoServer>(fileOf("peers/socket-io"));
    return { url: await server.start(databaseUrl, channel), stop: server.stop };
  },

  async partyserver(databaseUrl, channel) {
    const main = fileURLToPath(fileOf("peers/party-worker"));
    const worker = await startWorker({ main, durableObjects: { Room: "Room" } });
    const url = `ws://127.0.0.1:${worker.port}/parties/room/${channel}`;
    const feeder = startPart<PartyFeeder>(fileOf("servers/party-feeder"));
    await feeder.start(databaseUrl, channel, url);
    return { url, worker, stop: () => Promise.all([feeder.stop(), worker.destroy()]) };
  },
};
