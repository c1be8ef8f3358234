// The Hub's Durable Object, which hands each event to the part that it concerns.
import { CloseCode } from "../../src/protocol/client-frames.ts";
import { Alarm } from "../alarm.ts";
import type { UpFrame } from "../link-frames.ts";
import { allGateways, callGateway } from "../objects.ts";
import { type EdgeEnv, settingsOf } from "../settings.ts";
import { Shelf } from "../shelf.ts";
import { answerPings, closeSocket, isOpen, upgrade } from "../sockets.ts";
import { BRIDGE_TAG, Bridges } from "./bridges.ts";
import { Direct } from "./direct.ts";
import { Exchange } from "./exchange.ts";

const LINK_TAG = "link";
const TIDY_MS = 30_000;
/** In direct mode the alarm is also what brings an evicted Hub, and so its connection, back. */
const DIRECT_TIDY_MS = 10_000;

/** Orders every message, keeps the replay window, and knows what each Gateway wants. Bind it as `HERALD_HUB`. */
export class Hub implements DurableObject {
  readonly #state: DurableObjectState;
  readonly #exchange: Exchange;
  readonly #bridges: Bridges;
  readonly #direct: Direct | undefined;
  readonly #alarm: Alarm;

  constructor(state: DurableObjectState, env: EdgeEnv) {
    const settings = settingsOf(env);
    const shelf = new Shelf(state.storage);
    const wake = (name: string): Promise<unknown> => callGateway(env, name, "wake");
    this.#state = state;
    this.#bridges = new Bridges(state, () => this.#exchange);
    this.#exchange = new Exchange(shelf, settings, wake, this.#bridges.restore());
    this.#direct = settings.databaseUrl
      ? new Direct(settings.databaseUrl, settings, this.#exchange)
      : undefined;
    this.#alarm = new Alarm(
      state.storage,
      Math.min(settings.windowMs / 2, this.#direct ? DIRECT_TIDY_MS : TIDY_MS),
    );
    answerPings(state);

    // A link's place in the stream was in memory only, so its Gateway must dial again and say where it stands.
    // The close makes it do so. A call would count as traffic, and the two would keep each other awake for ever.
    for (const socket of state.getWebSockets(LINK_TAG).filter(isOpen)) {
      socket.serializeAttachment(null);
      closeSocket(socket, CloseCode.restart);
    }
    // After a reset, parked Gateways wait for a call from a Hub that no longer knows them.
    if (shelf.fresh) for (const name of allGateways(env)) this.#exchange.gateways.wake(name);
  }

  async fetch(request: Request): Promise<Response> {
    const route = new URL(request.url).pathname.slice(1);
    this.#bridges.sweep();
    if (route === "stats")
      return Response.json({
        hub: { ...this.#exchange.stats(), problem: this.#direct?.problem },
        names: this.#exchange.gateways.names,
      });
    return upgrade((socket) =>
      this.#state.acceptWebSocket(socket, [route === "bridge" ? BRIDGE_TAG : LINK_TAG]),
    );
  }

  async webSocketMessage(socket: WebSocket, data: string | ArrayBuffer): Promise<void> {
    if (!isOpen(socket)) return;
    if (this.#isBridge(socket)) this.#bridges.receive(socket, data);
    else this.#exchange.gateways.receive(socket, JSON.parse(data as string) as UpFrame);
    this.#exchange.settle();
    void this.#direct?.follow();
    if (!this.#exchange.isIdle) await this.#alarm.ensure();
  }

  webSocketClose(socket: WebSocket): void {
    if (this.#isBridge(socket)) this.#bridges.closed(socket);
    else this.#exchange.gateways.lose(socket);
  }

  webSocketError(socket: WebSocket): void {
    this.webSocketClose(socket);
  }

  async alarm(): Promise<void> {
    this.#bridges.sweep();
    this.#exchange.tidy();
    await this.#direct?.follow();
    await this.#alarm.rang(!this.#exchange.isIdle);
  }

  #isBridge(socket: WebSocket): boolean {
    return this.#state.getTags(socket)[0] === BRIDGE_TAG;
  }
}
