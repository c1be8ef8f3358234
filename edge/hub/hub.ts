// The Hub's Durable Object, which hands each event to the part that it concerns.
import { CloseCode } from "../../src/protocol/client-frames.ts";
import { Alarm } from "../alarm.ts";
import { acceptedFingerprints } from "../authorization.ts";
import type { UpFrame } from "../link-frames.ts";
import { allGateways, callGateway, cellOfHub } from "../objects.ts";
import { type EdgeEnv, settingsOf } from "../settings.ts";
import { answerPings, closeSocket, isOpen, upgrade } from "../sockets.ts";
import { Store } from "../store.ts";
import { BRIDGE_TAG, Bridges } from "./bridges.ts";
import { HubCore } from "./core.ts";
import { Direct } from "./direct.ts";

const LINK_TAG = "link";
const TIDY_MS = 30_000;
/** In direct mode the alarm is also what brings an evicted Hub, and so its connection, back. */
const DIRECT_TIDY_MS = 10_000;

/** Orders one cell's messages, keeps the replay window, and knows what each Gateway wants. Bind it as `HERALD_HUB`. */
export class Hub implements DurableObject {
  readonly #state: DurableObjectState;
  readonly #core: HubCore;
  readonly #bridges: Bridges;
  readonly #direct: Direct | undefined;
  readonly #alarm: Alarm;

  constructor(state: DurableObjectState, env: EdgeEnv) {
    const settings = { ...settingsOf(env), cell: cellOfHub(env, state.id) };
    const store = new Store(state.storage);
    const wake = (name: string): Promise<unknown> => callGateway(env, name, "wake");
    this.#state = state;
    this.#bridges = new Bridges(state, store, settings, () => this.#core);
    this.#core = new HubCore(store, settings, wake, this.#bridges.adopt());
    this.#direct = settings.databaseUrl ? new Direct(settings.databaseUrl, settings, this.#core) : undefined;
    this.#alarm = new Alarm(
      state.storage,
      Math.min(settings.windowMs / 2, this.#direct ? DIRECT_TIDY_MS : TIDY_MS),
    );
    answerPings(state);

    // A link's place in the stream was in memory only, so its Gateway must dial again and say where it stands.
    // Closing the link makes it do so. Waking it would count as traffic, and the two would keep each other awake.
    for (const socket of state.getWebSockets(LINK_TAG).filter(isOpen)) {
      socket.serializeAttachment(null);
      closeSocket(socket, CloseCode.restart);
    }
    // After a reset, parked Gateways wait for a call from a Hub that no longer knows them.
    if (store.fresh) for (const name of allGateways(env, settings.cell)) this.#core.gateways.wake(name);
    // A bridge's socket can outlive a deploy. No event is delivered until its right to be here has been checked again.
    void state.blockConcurrencyWhile(async () => this.#bridges.review(await acceptedFingerprints(env)));
  }

  async fetch(request: Request): Promise<Response> {
    const { pathname, searchParams } = new URL(request.url);
    const route = pathname.slice(1);
    this.#bridges.sweep();
    if (route === "stats")
      return Response.json({
        hub: { ...this.#core.stats(), problem: this.#direct?.problem },
        names: this.#core.interests.names,
      });
    const tags = route === "bridge" ? [BRIDGE_TAG, searchParams.get("secret") ?? "unknown"] : [LINK_TAG];
    return upgrade((socket) => this.#state.acceptWebSocket(socket, tags));
  }

  async webSocketMessage(socket: WebSocket, data: string | ArrayBuffer): Promise<void> {
    if (!isOpen(socket)) return;
    if (this.#isBridge(socket)) this.#bridges.receive(socket, data);
    else this.#core.gateways.receive(socket, JSON.parse(data as string) as UpFrame);
    this.#core.settle();
    void this.#direct?.follow();
    if (!this.#core.isIdle) await this.#alarm.ensure();
  }

  webSocketClose(socket: WebSocket): void {
    if (this.#isBridge(socket)) this.#bridges.closed(socket);
    else this.#core.gateways.lose(socket);
  }

  webSocketError(socket: WebSocket): void {
    this.webSocketClose(socket);
  }

  async alarm(): Promise<void> {
    this.#bridges.sweep();
    this.#core.tidy();
    await this.#direct?.follow();
    await this.#alarm.rang(!this.#core.isIdle);
  }

  #isBridge(socket: WebSocket): boolean {
    return this.#state.getTags(socket).includes(BRIDGE_TAG);
  }
}
