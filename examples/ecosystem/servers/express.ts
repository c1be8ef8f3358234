// The gateway in an Express app, on one port with its routes, its compression and its Socket.IO.
import type { AddressInfo } from "node:net";
import compression from "compression";
import express from "express";
import { createGateway } from "pgherald/server";
import { Server as SocketIo } from "socket.io";

const gateway = await createGateway(undefined, { publicChannels: ["news"], basePath: "/realtime" });

const app = express();
app.use(compression());
app.use("/realtime", gateway.middleware);
app.get("/", (_, response) => response.send("Hello from Express"));

const server = app.listen(Number(process.env.PORT ?? 3000), "127.0.0.1", () => {
  console.log(
    `Try: curl -N 'http://127.0.0.1:${(server.address() as AddressInfo).port}/realtime/events?channel=news'`,
  );
});
gateway.attach(server);
const io = new SocketIo(server);
io.on("connection", (socket) => socket.emit("hello", "from Socket.IO"));

process.once("SIGTERM", async () => {
  await gateway.close();
  await io.close(); // This closes the server too.
});
