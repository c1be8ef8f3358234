// A Gateway's Durable Object, which hosts the portable gateway on hibernatable sockets and a link to the Hub.
import type { GatewayCore } from "../../src/gateway/core.ts";
import { Session } from "../../src/gateway/sessions/session.ts";
import { sweepIntervalMs } from "../../src/gateway/settings.ts";
import { CloseCode } from "../../src/protocol/client-frames.ts";
import type { GatewayStats } from "../../src/protocol/reports.ts";
import { Alarm } from "../alarm.ts";
import type { Authorize } from "../authorization.ts";
import { callHub, placeOf } from "../objects.ts";
import { type EdgeEnv, settingsOf } from "../settings.ts";
import { answerPings, closeSocket, isOpen, upgrade } from "../sockets.ts";
import { Store } from "../store.ts";
import { AttachedSocket } from "./attached-socket.ts";
import type { HubLink } from "./hub-link.ts";
import { HubUpstream } from "./hub-upstream.ts";
import { StoredRefusals } from "./stored-refusals.ts";
import { StoredGatewayState } from "./stored-state.ts";

/** Holds clients' sockets for one region, shard and cell. */
export class GatewayObject<Env extends EdgeEnv> implements DurableObject {
  readonly #object: DurableObjectState;
  readonly #state: StoredGatewayState;
  readonly #gateway: GatewayCore;
  readonly #link: HubLink;
  readonly #alarm: Alarm;
  readonly #sessions = new WeakMap<WebSocket, Session>();

  constructor(object: DurableObjectState, env: Env, authorize: Authorize<Env>) {
    const settings = settingsOf(env);
    this.#object = object;
    const store = new Store(object.storage);
    this.#state = new StoredGatewayState(store);
    this.#alarm = new Alarm(object.storage, sweepIntervalMs(settings));
    const { gateway, link } = new HubUpstream({
      settings,
      state: this.#state,
      refusalStore: new StoredRefusals(store),
      // The runtime frees a socket that is never read only when the object is reset. Clients then resume.
      onExhausted: () => object.abort("Sockets that are never read have filled the Gateway's memory."),
      dial: () => callHub(env, placeOf(this.#state.stored.name).cell, "link"),
      verifyToken: async (token) => authorize(token, env),
    });
    this.#gateway = gateway;
    this.#link = link;
    this.#adoptSessions(settings.cells);
    answerPings(object);
  }

  async fetch(request: Request): Promise<Response> {
    const { pathname, searchParams } = new URL(request.url);
    const [, route, ...name] = pathname.split("/");
    const gateway = this.#gateway;
    const { stored } = this.#state;
    stored.name = name.join("/");
    if (route === "stats" && searchParams.has("sessions"))
      return Response.json(gateway.inspect(searchParams.get("sub") ?? undefined));
    if (route === "stats") {
      const linked = !this.#link.parked;
      return Response.json({ ...placeOf(stored.name), ...gateway.stats(), linked } satisfies GatewayStats);
    }
    if (route === "wake") {
      // A new Hub calls every Gateway that may exist. One with no sockets only needs to say so, and park again.
      if (gateway.sessions.size) this.#link.use();
      else void this.#link.checkIn();
      return new Response(null, { status: 204 });
    }
    if (gateway.isFull) return new Response(null, { status: 503 });

    // An empty Gateway gets no status frames, so its stored `up` may be stale.
    if (!gateway.sessions.size && this.#link.parked) stored.up = true;
    const response = upgrade((socket) => {
      this.#object.acceptWebSocket(socket);
      this.#sessions.set(socket, gateway.open(new AttachedSocket(this.#object, socket), searchParams));
    });
    if (gateway.sessions.size === 1) this.#link.use();
    await this.#alarm.ensure();
    return response;
  }

  async webSocketMessage(socket: WebSocket, data: string | ArrayBuffer): Promise<void> {
    const session = this.#sessions.get(socket);
    if (session) await this.#gateway.receive(session, data);
  }

  webSocketClose(socket: WebSocket): void {
    const session = this.#sessions.get(socket);
    if (session && !session.closed) {
      this.#gateway.sessions.close(session, 1000);
      return;
    }
    closeSocket(socket);
    // If this close woke the Gateway, the session was never adopted, and the Hub still thinks its topics are wanted.
    void this.#link.checkIn();
  }

  webSocketError(socket: WebSocket): void {
    this.webSocketClose(socket);
  }

  /** Closes dead sessions, renews the lease of its members, makes sure that the Hub still knows this Gateway, and moves idle cursors on. */
  async alarm(): Promise<void> {
    this.#gateway.closeDeadSessions();
    this.#gateway.rooms.renewLease();
    await this.#link.checkIn();
    if (this.#gateway.advanceIdleCursors()) this.#state.save();
    await this.#alarm.rang(this.#gateway.sessions.size > 0 || !this.#link.parked);
  }

  /** Makes a session for each socket that outlived a hibernation. */
  #adoptSessions(cells: number): void {
    const { sessions } = this.#gateway;
    const adopted = this.#object
      .getWebSockets()
      .filter(isOpen)
      .map((socket) => {
        const attached = new AttachedSocket(this.#object, socket);
        const session = new Session(attached, attached.load());
        this.#sessions.set(socket, session);
        return session;
      });
    this.#gateway.adopt(adopted);
    const { parked, name } = this.#state.stored;
    if (parked && (placeOf(name).cell < cells || !sessions.size)) return;
    // Either a deploy has removed this Gateway's cell, which no bridge feeds any more, or the Gateway stopped without
    // parking, so that its stored cursor is old and going on from it would repeat messages.
    // Each client knows its own cursor, and loses nothing by resuming.
    for (const session of sessions.all())
      sessions.close(session, CloseCode.restart, "The Gateway restarted. Connect again and resume.");
    this.#link.use();
  }
}
