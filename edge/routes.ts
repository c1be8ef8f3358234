// The Worker's routes: who may use each, and which object serves it.
import { HeraldError, messageOf } from "../src/core/errors.ts";
import { STREAM_QUERY } from "../src/gateway/http/event-stream.ts";
import { serveEvents } from "../src/gateway/http/events-route.ts";
import { METRICS_HEADERS } from "../src/gateway/http/metrics.ts";
import {
  bearerToken,
  json,
  refuseMethod,
  secretRequired,
  upgradeRequired,
} from "../src/gateway/http/routing.ts";
import { refuseConnection } from "../src/gateway/sessions/admission.ts";
import { CELLS_HEADER, cellOfCursor } from "../src/protocol/cells.ts";
import { CloseCode, PROTOCOL_VERSION } from "../src/protocol/client-frames.ts";
import { SESSIONS_ROUTE } from "../src/protocol/inspection.ts";
import type { EdgeHealth } from "../src/protocol/reports.ts";
import { fingerprint, hasBridgeSecret } from "./authorization.ts";
import { linkStream } from "./events.ts";
import { gatherInspection } from "./inspection.ts";
import { callGateway, callHub, gatewayName } from "./objects.ts";
import { byDistance, type Whereabouts } from "./regions.ts";
import { gatherStats, toPrometheus } from "./reports.ts";
import { type EdgeEnv, type Settings, settingsOf } from "./settings.ts";
import { closeSocket, upgrade } from "./sockets.ts";

type Route = (request: Request, env: EdgeEnv) => Response | Promise<Response>;

/** A Worker may make only so many calls for one request, and a client should not wait for them all. */
const MAX_GATEWAYS_TRIED = 16;

const BRIDGE_OF_CELL = /\/bridge\/(\d{1,2})$/;

const FULL = "The edge is full. Try later, or raise HERALD_SHARDS.";

const isUpgrade = (request: Request): boolean =>
  request.headers.get("Upgrade")?.toLowerCase() === "websocket";

/** A browser cannot see the status of a failed upgrade, but it can see a close code. */
const turnAway = (code: number, reason: string): Response =>
  upgrade((socket) => {
    socket.accept();
    closeSocket(socket, code, reason);
  });

/** The number that a client asked for, or else a random one below `count`. */
const choose = (asked: string | null, count: number): number =>
  /^\d{1,3}$/.test(asked ?? "") ? Number(asked) : Math.floor(Math.random() * count);

/** The nearest region's shards in one cell, then in the other cells, and then the same in the next nearest region. */
function candidates(
  { regions, shards, cells }: Settings,
  request: Request,
  query: URLSearchParams,
): string[] {
  const cursor = request.headers.get("Last-Event-ID") ?? query.get("cursor") ?? query.get("since") ?? "";
  const firstCell = cellOfCursor(cursor.trim()) ?? choose(query.get("cell"), cells);
  const firstShard = choose(query.get("shard"), shards);
  const length = Math.min(shards * cells, MAX_GATEWAYS_TRIED);
  return byDistance(regions, request.cf as Whereabouts | undefined, query.get("region"))
    .flatMap((region) =>
      Array.from({ length }, (_, step) =>
        gatewayName(region, (firstShard + step) % shards, (firstCell + Math.floor(step / shards)) % cells),
      ),
    )
    .slice(0, MAX_GATEWAYS_TRIED);
}

/** The upgrade of the first Gateway that has room, or nothing if all are full. `search` is the query that it is sent. */
async function dialGateway(request: Request, env: EdgeEnv, search: string): Promise<Response | undefined> {
  let failure: unknown;
  for (const name of candidates(settingsOf(env), request, new URL(request.url).searchParams)) {
    try {
      const response = await callGateway(env, name, "ws", search);
      if (response.webSocket) return response;
    } catch (error) {
      failure = error;
    }
  }
  if (failure) throw failure;
  return undefined;
}

const client: Route = async (request, env) => {
  if (!isUpgrade(request)) return upgradeRequired();
  const { search, searchParams } = new URL(request.url);
  const refusal = refuseConnection(settingsOf(env), request.headers.get("Origin"), searchParams);
  if (refusal) return turnAway(refusal.code, refusal.reason);
  return (await dialGateway(request, env, search)) ?? turnAway(CloseCode.full, FULL);
};

const events: Route = (request, env) =>
  serveEvents(request, settingsOf(env), async (stream) => {
    try {
      const socket = (await dialGateway(request, env, STREAM_QUERY))?.webSocket;
      if (socket) linkStream(socket, stream);
      else stream.linkClosed(CloseCode.full, FULL);
    } catch (error) {
      console.error("pgherald:", error);
      stream.linkClosed(CloseCode.restart, "No Gateway could be reached. Connect again.");
    }
  });

/** Holders of the secret are told what is wrong with the settings. Nobody else is. */
const guarded =
  (route: Route): Route =>
  async (request, env) => {
    if (!(await hasBridgeSecret(request, env))) return secretRequired();
    try {
      settingsOf(env);
    } catch (error) {
      return json({ error: messageOf(error) }, 500);
    }
    return route(request, env);
  };

/** `/bridge` leads to the Hub of cell 0, and `/bridge/2` to that of cell 2. */
const bridge: Route = async (request, env) => {
  const { databaseUrl, cells } = settingsOf(env);
  const cell = Number(BRIDGE_OF_CELL.exec(new URL(request.url).pathname)?.[1] ?? 0);
  if (databaseUrl) return json({ error: "HERALD_DATABASE_URL is set, so no bridge is needed." }, 409);
  if (cell >= cells) return json({ error: `There is no cell ${cell}, since HERALD_CELLS is ${cells}.` }, 404);
  if (!isUpgrade(request))
    return new Response(null, { status: 204, headers: { [CELLS_HEADER]: String(cells) } });
  return callHub(env, cell, "bridge", `?secret=${await fingerprint(bearerToken(request) ?? "")}`);
};

const health: Route = (_, env) => {
  let ok = true;
  try {
    settingsOf(env);
  } catch (error) {
    console.error(`pgherald: ${messageOf(error)}`);
    ok = false;
  }
  return json({ ok, service: "pgherald", protocol: PROTOCOL_VERSION } satisfies EdgeHealth, ok ? 200 : 500);
};

const metrics: Route = async (_, env) =>
  new Response(toPrometheus(await gatherStats(env)), { headers: METRICS_HEADERS });

const sessions: Route = async ({ url }, env) =>
  json(await gatherInspection(env, new URL(url).searchParams.get("sub")));

const ROUTES = new Map<string, Route>([
  ["/ws", client],
  ["/events", events],
  ["/bridge", guarded(bridge)],
  ["/stats", guarded(async (_, env) => json(await gatherStats(env)))],
  [SESSIONS_ROUTE, guarded(sessions)],
  ["/metrics", guarded(metrics)],
  ["/health", health],
]);

/** Gives `undefined` for a path that is not one of the routes under `basePath`. */
export async function route(request: Request, env: EdgeEnv, basePath: string): Promise<Response | undefined> {
  const { pathname } = new URL(request.url);
  const name = pathname.startsWith(basePath) ? pathname.slice(basePath.length) : "";
  const serve = ROUTES.get(name.replace(BRIDGE_OF_CELL, "/bridge"));
  if (!serve) return undefined;
  try {
    return refuseMethod(request, name) ?? (await serve(request, env));
  } catch (error) {
    console.error("pgherald:", error instanceof HeraldError ? error.message : error);
    return json({ error: "The edge could not serve this request. The Worker's log says why." }, 500);
  }
}
