// The Socket.IO peer: one Node process that holds LISTEN and emits each notification to a room.
import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import pg from "pg";
import { Server } from "socket.io";
import { serve } from "../../part.ts";
import type { SocketIoServer } from "../systems.ts";

const functions: SocketIoServer = {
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
    await once(http.listen(0, "127.0.0.1"), "listening");
    return `ws://127.0.0.1:${(http.address() as AddressInfo).port}`;
  },
};

serve(functions);
