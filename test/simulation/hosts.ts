// Starts the real gateways and bridges on simulated machines.
import type { Grant } from "../../src/gateway/access/tokens.ts";
import { startBridge } from "../../src/index.ts";
import { createGateway } from "../../src/server.ts";
import { ROOM } from "../chaos/guests.ts";
import { CHANNELS, PUBLIC_CHANNELS } from "../chaos/writers.ts";
import type { Plan } from "./plan.ts";
import { ITEMS_CHANNEL, QUERY_CHANNELS, VAULT_CHANNEL } from "./postgres/application.ts";
import { postgresDriver } from "./postgres/server.ts";
import { DurableObjectHost, type ObjectClass } from "./runtime/durable-object.ts";
import { httpServer, SimulatedRequest, SimulatedResponse, sendRequest } from "./runtime/http.ts";
import { running } from "./runtime/running.ts";
import type { Machine } from "./runtime/scheduler.ts";
import { WebSocketPair } from "./runtime/socket.ts";
import { UpgradeStream } from "./runtime/ws.ts";

export interface Closable {
  close(): Promise<void>;
}

export const EDGE_HOST = "edge";

export const HIBERNATE_AFTER_MS = 10_000;

const SECRET = "the secret of the simulated bridge";

const authorize = (): Grant => ({ channels: [{ pattern: ">" }], expiresAt: Infinity });

interface Edge extends Record<"Hub" | "Gateway", ObjectClass> {
  fetch(request: Request, env: object): Promise<Response>;
}

// The compiler is kept from following this import, because the Worker's types clash with Node's.
const { createEdge } = await import(new URL("../../edge/index.ts", import.meta.url).href);
const edge: Edge = createEdge({ authorize });

/** Serves the current process's machine by its name. */
export async function startNodeGateway({ mode, timing, limits }: Plan): Promise<Closable> {
  const gateway = await createGateway(postgresDriver(), {
    ...timing,
    ...limits,
    durable: mode === "durable",
    publicChannels: PUBLIC_CHANNELS,
    rooms: ROOM,
    authorize,
    lazy: true,
    onError: running.log,
  });
  const handle = async (request: Request): Promise<Response> => {
    if (!request.headers.get("Upgrade")) return gateway.fetch(request);
    const { 0: webSocket, 1: socket } = new WebSocketPair();
    const upgrade = { url: request.url, headers: {} };
    gateway.handleUpgrade(upgrade as never, new UpgradeStream(socket) as never, Buffer.of());
    return new SimulatedResponse(null, { status: 101, webSocket }) as unknown as Response;
  };
  const process = running.scheduler.current;
  running.network.servers.set(process.machine.name, httpServer(process, handle));
  return gateway;
}

export const startNodeBridge = ({ mode, timing, limits }: Plan): Promise<Closable> =>
  startBridge(postgresDriver(), {
    ...timing,
    edge: `http://${EDGE_HOST}`,
    secret: SECRET,
    durable: mode === "durable",
    channels: mode === "durable" ? ["chaos.*", ITEMS_CHANNEL, VAULT_CHANNEL, ...QUERY_CHANNELS] : CHANNELS,
    maxQueueBytes: limits.maxQueueBytes,
    lazy: true,
    log: ({ message }) => running.log(message),
  });

/** The Worker and its Durable Objects. The Worker keeps no state, so it runs in the process of whoever calls it. */
export class Worker {
  readonly objects: DurableObjectHost[] = [];
  /** Cloudflare waits ten idle seconds. A shorter wait brings many more hibernations into a short run. */
  hibernateAfterMs = HIBERNATE_AFTER_MS;
  readonly #env: object;
  readonly #addMachine: (name: string) => Machine;

  constructor(
    { limits, cells, regions, maxHubChannels, parkAfterMs }: Plan,
    addMachine: (name: string) => Machine,
  ) {
    this.#addMachine = addMachine;
    this.#env = {
      HERALD_HUB: this.#namespace("", edge.Hub),
      HERALD_GATEWAY: this.#namespace("gateway ", edge.Gateway),
      HERALD_BRIDGE_SECRET: SECRET,
      HERALD_PUBLIC_CHANNELS: PUBLIC_CHANNELS.join(),
      HERALD_ROOMS: ROOM,
      HERALD_REGIONS: regions.join(),
      HERALD_MAX_HUB_CHANNELS: maxHubChannels,
      HERALD_CELLS: cells,
      HERALD_PARK_AFTER_MS: parkAfterMs,
      HERALD_WINDOW_MS: limits.windowMs,
      HERALD_WINDOW_BYTES: limits.windowBytes,
      HERALD_MAX_BUFFERED_BYTES: limits.maxBufferedBytes,
    };
  }

  fetch(request: Request): Promise<Response> {
    return edge.fetch(request, this.#env);
  }

  #namespace(prefix: string, Class: ObjectClass): unknown {
    const make = (state: DurableObjectHost) => new Class(state, this.#env);
    return {
      idFromName: (name: string) => prefix + name,
      get: (id: string) => {
        if (!running.network.servers.has(id))
          this.objects.push(new DurableObjectHost(this.#addMachine(id), make, () => this.hibernateAfterMs));
        return {
          fetch: (url: string, init: object) => sendRequest(id, new SimulatedRequest(url, init) as never),
        };
      },
    };
  }
}
