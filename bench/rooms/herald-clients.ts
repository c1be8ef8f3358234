// Members on pgherald's own client.
import { WebSocket } from "ws";
import { connect } from "../../src/client.ts";
import { joinRoom } from "../../src/room.ts";
import { type Cursor, serveClients } from "./parts.ts";

serveClients(async (url, name, hear) => {
  const room = await joinRoom<object, Cursor>(await connect(url, { WebSocket }), name);
  room.on("signal", ({ data }) => hear(data));
  return room.send;
});
