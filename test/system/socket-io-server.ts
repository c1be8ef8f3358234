// One Socket.IO server of the cluster under test. It broadcasts when its parent says so.
import { once } from "node:events";
import { createServer } from "node:http";
import { Server } from "socket.io";
import { createAdapter } from "../../src/socket-io.ts";

const timing = { minBackoffMs: 10, maxBackoffMs: 100, heartbeatMs: 300, heartbeatTimeoutMs: 1_000 };
const http = createServer();
const io = new Server(http, {
  adapter: createAdapter(process.argv[2], { timing, onError() {} }),
  connectionStateRecovery: {},
});
io.on("connection", (socket) => {
  socket.join(socket.handshake.auth.room);
  if (!socket.recovered) socket.emit("welcome");
});
process.on("message", ({ room, value }) => io.to(room).emit("n", value));
process.on("disconnect", () => io.close());
await once(http.listen(0, "127.0.0.1"), "listening");
process.send(http.address().port);
