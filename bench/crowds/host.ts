// The gateway in Node or the bridge, in durable mode and in a process of its own.
import { once } from "node:events";
import { createServer } from "node:http";
import { startBridge } from "../../src/index.ts";
import { createGateway } from "../../src/server.ts";
import { serve } from "../part.ts";
import { ALL_CHANNELS, PUBLIC_CHANNELS } from "./schema.ts";

const functions = {
  async startGateway(databaseUrl: string, port: number, jwtSecret: string): Promise<void> {
    const limits = { maxSockets: 20_000, maxPublicChannels: 20_000 };
    const options = { durable: true, publicChannels: PUBLIC_CHANNELS, jwtSecret, onError() {}, ...limits };
    const gateway = await createGateway(databaseUrl, options);
    const server = createServer(gateway.middleware);
    gateway.attach(server);
    await once(server.listen(port, "127.0.0.1"), "listening");
  },

  async startBridge(databaseUrl: string, edge: string, secret: string): Promise<void> {
    await startBridge(databaseUrl, { edge, secret, channels: ALL_CHANNELS, durable: true, log() {} });
  },
};

export type Host = typeof functions;
serve(functions);
