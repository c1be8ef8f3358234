// A gateway in Node with public rooms.
import { createServer } from "node:http";
import { createGateway } from "../../src/server.ts";
import { listenOnLoopback } from "../edge/servers/node-server.ts";
import { serveRooms } from "./parts.ts";

serveRooms(async (databaseUrl) => {
  const gateway = await createGateway(databaseUrl, {
    durable: true,
    publicChannels: "doc.*",
    rooms: "doc.*",
  });
  const http = createServer(gateway.middleware);
  gateway.attach(http);
  return listenOnLoopback(http);
});
