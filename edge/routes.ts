// The Worker's routes: who may use each, and which object serves it.
import { HeraldError, messageOf } from "../src/core/errors.ts";
import { refuseConnection } from "../src/gateway/admission.ts";
import { CloseCode, PROTOCOL_VERSION } from "../src/protocol/client-frames.ts";
import type { EdgeHealth } from "../src/protocol/reports.ts";
import { hasBridgeSecret } from "./authorization.ts";
import { callGateway, callHub, gatewayName } from "./objects.ts";
import { byDistance, type Whereabouts } from "./regions.ts";
import { gatherStats, toPrometheus } from "./reports.ts";
import { type EdgeEnv, type Settings, settingsOf } from "./settings.ts";
import { closeSocket, upgrade } from "./sockets.ts";

type Route = (request: Request, env: EdgeEnv) => Response | Promise<Response>;

/** A Worker may make only so many calls for one request, and a client should not wait for them all. */
const MAX_GATEWAYS_TRIED = 16;

const json = (body: unknown, status = 200, headers: Record<string, string> = {}): Response =>
  Response.json(body, { status, headers: { "Cache-Control": "no-store", ...headers } });

const isUpgrade = (request: Request): boolean =>
  request.headers.get("Upgrade")?.toLowerCase() === "websocket";

/** A browser cannot see the status of a failed upgrade, but it can see a close code. */
const turnAway = (code: number, reason: string): Response =>
  upgrade((socket) => {
    socket.accept();
    closeSocket(socket, code, reason);
  });

/** The nearest region's shards, from a random one on, and then those of the next nearest. */
function candidates({ regions, shards }: Settings, request: Request, query: URLSearchParams): string[] {
  const asked = query.get("shard") ?? "";
  const first = /^\d{1,3}$/.test(asked) ? Number(asked) : Math.floor(Math.random() * shards);
  return byDistance(regions, request.cf as Whereabouts | undefined, query.get("region"))
    .flatMap((region) =>
      Array.from({ length: shards }, (_, step) => gatewayName(region, (first + step) % shards)),
    )
    .slice(0, MAX_GATEWAYS_TRIED);
}

const client: Route = async (request, env) => {
  if (!isUpgrade(request))
    return json({ error: "Connect to this route with a WebSocket." }, 426, { Upgrade: "websocket" });
  const settings = settingsOf(env);
  const { search, searchParams } = new URL(request.url);
  const refusal = refuseConnection(settings, request.headers.get("Origin"), searchParams);
  if (refusal) return turnAway(refusal.code, refusal.reason);
  let failure: unknown;
  for (const name of candidates(settings, request, searchParams)) {
    try {
      const response = await callGateway(env, name, "ws", search);
      if (response.webSocket) return response;
    } catch (error) {
      failure = error;
    }
  }
  if (failure) throw failure;
  return turnAway(CloseCode.full, "The edge is full. Try later, or raise HERALD_SHARDS.");
};

/** Holders of the secret are told what is wrong with the settings. Nobody else is. */
const guarded =
  (route: Route): Route =>
  async (request, env) => {
    if (!(await hasBridgeSecret(request, env))) {
      return json({ error: "Send the bridge secret as a Bearer token." }, 401, {
        "WWW-Authenticate": "Bearer",
      });
    }
    try {
      settingsOf(env);
    } catch (error) {
      return json({ error: messageOf(error) }, 500);
    }
    return route(request, env);
  };

const bridge: Route = (request, env) => {
  if (settingsOf(env).databaseUrl)
    return json({ error: "HERALD_DATABASE_URL is set, so no bridge is needed." }, 409);
  return isUpgrade(request) ? callHub(env, "bridge") : new Response(null, { status: 204 });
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
  new Response(toPrometheus(await gatherStats(env)), {
    headers: { "Content-Type": "text/plain; version=0.0.4; charset=utf-8", "Cache-Control": "no-store" },
  });

const ROUTES = new Map<string, Route>([
  ["/ws", client],
  ["/bridge", guarded(bridge)],
  ["/stats", guarded(async (_, env) => json(await gatherStats(env)))],
  ["/metrics", guarded(metrics)],
  ["/health", health],
]);

/** Gives `undefined` for a path that is not one of the routes under `basePath`. */
export async function route(request: Request, env: EdgeEnv, basePath: string): Promise<Response | undefined> {
  const { pathname } = new URL(request.url);
  const serve = pathname.startsWith(basePath) ? ROUTES.get(pathname.slice(basePath.length)) : undefined;
  if (!serve) return undefined;
  if (request.method !== "GET" && request.method !== "HEAD")
    return json({ error: "Use GET." }, 405, { Allow: "GET, HEAD" });
  try {
    return await serve(request, env);
  } catch (error) {
    console.error("pgherald:", error instanceof HeraldError ? error.message : error);
    return json({ error: "The edge could not serve this request. The Worker's log says why." }, 500);
  }
}
