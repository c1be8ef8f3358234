// A Socket.IO server on the official Postgres adapter, which passes each cursor on to the rest of its room.
import { createServer } from "node:http";
import { createAdapter } from "@socket.io/postgres-adapter";
import pg from "pg";
import { Server } from "socket.io";
import { listenOnLoopback } from "../../edge/servers/node-server.ts";
import { serveRooms } from "../parts.ts";

serveRooms(async (connectionString) => {
  const http = createServer();
  const io = new Server(http, { adapter: createAdapter(new pg.Pool({ connectionString })) });
  io.on("connection", (socket) => {
    const { room } = socket.handshake.auth;
    void socket.join(room);
    socket.on("cursor", (cursor) => socket.to(room).emit("cursor", socket.id, cursor));
  });
  return listenOnLoopback(http);
});
