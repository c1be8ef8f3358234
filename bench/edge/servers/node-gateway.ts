// pgherald's gateway in Node, on its defaults, in a process of its own.
import { createServer } from "node:http";
import { createGateway } from "../../../src/server.ts";
import { serve } from "../../part.ts";
import { heldBytes, listenOnLoopback, type NodeServer } from "./node-server.ts";

const functions: NodeServer = {
  async start(databaseUrl, channel) {
    const gateway = await createGateway(databaseUrl, { publicChannels: [channel] });
    const http = createServer(gateway.middleware);
    gateway.attach(http);
    return listenOnLoopback(http);
  },
  heldBytes,
};

serve(functions);
