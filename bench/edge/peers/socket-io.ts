// The Socket.IO peer: one Node process that holds LISTEN and emits each notification to a room.
import { createServer } from "node:http";
import pg from "pg";
import { Server } from "socket.io";
import { serve } from "../../part.ts";
import { heldBytes, listenOnLoopback, type NodeServer } from "../servers/node-server.ts";

const functions: NodeServer = {
  async start(databaseUrl, channel) {
    const http = createServer();
    const io = new Server(http, { transports: ["websocket"], serveClient: false });
    io.on("connection", (socket) => {
      socket.on("join", async (room: string, joined: () => void) => {
        await socket.join(room);
        joined();
      });
    });
    const listener = new pg.Client(databaseUrl);
    listener.on("notification", (heard) =>
      io.to(heard.channel).emit("message", JSON.parse(heard.payload ?? "")),
    );
    await listener.connect();
    await listener.query(`listen ${pg.escapeIdentifier(channel)}`);
    return listenOnLoopback(http);
  },
  heldBytes,
};

serve(functions);
