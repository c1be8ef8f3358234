// Members on Socket.IO's own client.
import { io } from "socket.io-client";
import { serveClients } from "../parts.ts";

serveClients(async (url, room, hear) => {
  const socket = io(url, { transports: ["websocket"], forceNew: true, auth: { room } });
  socket.on("cursor", (_, cursor) => hear(cursor));
  await new Promise<void>((resolve) => socket.once("connect", resolve));
  return (cursor) => void socket.emit("cursor", cursor);
});
