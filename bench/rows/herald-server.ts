// The gateway in Node, in a process of its own.
import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { createGateway } from "../../src/server.ts";
import { serve } from "../part.ts";

export type Server = { start(databaseUrl: string): Promise<string> };

serve({
  async start(databaseUrl) {
    const gateway = await createGateway(databaseUrl, { durable: true, publicChannels: ">" });
    const server = createServer(gateway.middleware);
    gateway.attach(server);
    await once(server.listen({ port: 0, host: "127.0.0.1", backlog: 2048 }), "listening");
    return `ws://127.0.0.1:${(server.address() as AddressInfo).port}/ws`;
  },
} satisfies Server);
