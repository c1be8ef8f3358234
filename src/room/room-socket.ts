// Reaches the socket under a client, once its gateway has said that it knows rooms.
import type { GatewayConnection } from "../client/driver.ts";
import type { GatewaySocket } from "../client/socket.ts";
import type { Dispatcher } from "../core/dispatch/dispatcher.ts";
import { HeraldError } from "../core/errors.ts";

const knowsRooms = new WeakMap<GatewaySocket, Promise<boolean>>();

/** Runs `work` on the client's socket, and again on the next one if that is lost. Fails with `UNSUPPORTED`. */
export function withRoomSocket<Result>(
  client: Dispatcher,
  signal: AbortSignal,
  work: (socket: GatewaySocket) => Promise<Result>,
): Promise<Result> {
  return client.ask(async (connection) => {
    const { socket } = connection as Partial<GatewayConnection>;
    if (!socket) {
      const advice = "Pass a client of pgherald/client, or use liveMembers to only read the room.";
      throw new HeraldError("UNSUPPORTED", `Only a gateway's clients can join a room. ${advice}`);
    }
    // An older gateway would close the socket over a frame that it does not know. Every one knows this frame.
    const asking =
      knowsRooms.get(socket) ??
      socket.request<"subscribed">({ type: "subscribe", topics: [] }).then(({ rooms }) => !!rooms);
    knowsRooms.set(socket, asking);
    if (await asking) return work(socket);
    throw new HeraldError("UNSUPPORTED", "Rooms need pgherald 0.2.0 in the gateway or Worker. Upgrade it.");
  }, signal);
}
