// A Gateway's Durable Object, which hands each event to its switchboard.
import type { Topic } from "../../src/core/topics.ts";
import { CloseCode } from "../../src/protocol/client-frames.ts";
import { Alarm } from "../alarm.ts";
import type { Authorize } from "../authorization.ts";
import { callHub } from "../objects.ts";
import { type EdgeEnv, type Settings, settingsOf } from "../settings.ts";
import { Shelf } from "../shelf.ts";
import { answerPings, closeSocket, isOpen, pingedAt, upgrade } from "../sockets.ts";
import { Client } from "./client.ts";
import { Switchboard } from "./switchboard.ts";

const SWEEP_MS = 60_000;

/** Holds clients' sockets for one region and shard. */
export class GatewayObject<Env extends EdgeEnv> implements DurableObject {
  readonly #state: DurableObjectState;
  readonly #settings: Settings;
  readonly #board: Switchboard;
  readonly #alarm: Alarm;

  constructor(state: DurableObjectState, env: Env, authorize: Authorize<Env>) {
    const settings = settingsOf(env);
    this.#state = state;
    this.#settings = settings;
    this.#alarm = new Alarm(state.storage, Math.min(SWEEP_MS, settings.idleTimeoutMs / 3));
    this.#board = new Switchboard(
      {
        settings,
        shelf: new Shelf(state.storage),
        dial: () => callHub(env, "link"),
        authorize: async (token) => authorize(token, env),
      },
      state.getWebSockets().filter(isOpen).map(Client.restore),
    );
    answerPings(state);
  }

  async fetch(request: Request): Promise<Response> {
    const { pathname, searchParams } = new URL(request.url);
    const [, route, ...name] = pathname.split("/");
    const board = this.#board;
    board.ledger.stored.name = name.join("/");
    if (route === "stats") return Response.json(board.stats());
    if (route === "wake") {
      // A Hub that is new calls every Gateway that there may be. One with no sockets has little to say.
      if (board.roster.clients.size) board.link.use();
      else void board.link.checkIn();
      return new Response(null, { status: 204 });
    }
    if (board.roster.clients.size >= this.#settings.maxSockets) return new Response(null, { status: 503 });

    const topics: Topic[] = [
      ...searchParams.getAll("channel"),
      ...searchParams.getAll("pattern").map((pattern) => ({ pattern })),
    ];
    const neglect = (searchParams.get("slow") ?? this.#settings.slowClient) === "neglect";
    const heardAt = topics.length ? undefined : Date.now();
    const response = upgrade((socket) => {
      this.#state.acceptWebSocket(socket);
      const packed = searchParams.get("packed") === "1";
      board.join(
        new Client(socket, { topics: [], waiting: [], grants: [], neglect, packed, heardAt }),
        topics,
      );
    });
    await this.#alarm.ensure();
    return response;
  }

  async webSocketMessage(socket: WebSocket, data: string | ArrayBuffer): Promise<void> {
    const client = this.#board.roster.clients.get(socket);
    if (client) await this.#board.receive(client, data);
  }

  webSocketClose(socket: WebSocket): void {
    const { roster, link } = this.#board;
    const client = roster.clients.get(socket);
    if (client) {
      roster.close(client, 1000);
      return;
    }
    closeSocket(socket);
    // A close that wakes the Gateway finds its client already gone, and the Hub not yet told.
    void link.checkIn();
  }

  webSocketError(socket: WebSocket): void {
    this.webSocketClose(socket);
  }

  /** Closes the dead and the expired, moves idle cursors on, and makes sure that the Hub still knows of it. */
  async alarm(): Promise<void> {
    const board = this.#board;
    const now = Date.now();
    const heardAt = (client: Client): number =>
      Math.max(client.state.heardAt ?? 0, pingedAt(this.#state, client.socket));
    for (const client of board.roster.clients.values()) {
      const heard = heardAt(client);
      if (client.deadline <= now) board.roster.expire(client);
      else if (heard ? now - heard > this.#settings.idleTimeoutMs : !client.held.length) {
        board.roster.close(
          client,
          CloseCode.idle,
          'Nothing was heard for too long. Send "ping" now and then.',
        );
      }
    }
    await board.link.checkIn();
    board.advance((client) => !heardAt(client));
    await this.#alarm.rang(board.roster.clients.size > 0 || !board.link.parked);
  }
}
