// The partyserver peer: a room that broadcasts what its feeder sends.
import { type Connection, routePartykitRequest, Server, type WSMessage } from "partyserver";

export class Room extends Server {
  override onMessage(feeder: Connection, message: WSMessage): void {
    this.broadcast(message, [feeder.id]);
  }
}

export default {
  async fetch(request: Request, env: Record<string, unknown>): Promise<Response> {
    return (await routePartykitRequest(request, env)) ?? new Response("Not found", { status: 404 });
  },
};
