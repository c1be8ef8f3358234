// Names the Durable Objects and calls them, in their region and jurisdiction.
import { backoffMs, sleep } from "../src/core/async/time.ts";
import { MAX_CELLS } from "../src/protocol/cells.ts";
import type { Region } from "./regions.ts";
import { type EdgeEnv, settingsOf } from "./settings.ts";

/** Cell 0's objects have no cell in their names, so they keep their storage when a Worker gains cells. */
const inCell = (name: string, cell: number): string => (cell ? `${name}/${cell}` : name);

export const gatewayName = (region: Region, shard: number, cell: number): string =>
  inCell(`${region}/${shard}`, cell);

export function placeOf(name: string): { region: Region; shard: number; cell: number } {
  const [region, shard, cell = 0] = name.split("/");
  return { region: region as Region, shard: Number(shard), cell: Number(cell) };
}

/** Every Gateway that the settings allow for in one cell. */
export function allGateways(env: EdgeEnv, cell: number): string[] {
  const { regions, shards } = settingsOf(env);
  return regions.flatMap((region) =>
    Array.from({ length: shards }, (_, shard) => gatewayName(region, shard, cell)),
  );
}

function inJurisdiction(env: EdgeEnv, binding: DurableObjectNamespace): DurableObjectNamespace {
  const { jurisdiction } = settingsOf(env);
  return jurisdiction ? binding.jurisdiction(jurisdiction) : binding;
}

/** A Hub finds its cell from its own id, because it can wake with no request and no storage to tell it. */
export function cellOfHub(env: EdgeEnv, id: DurableObjectId): number {
  const namespace = inJurisdiction(env, env.HERALD_HUB);
  for (let cell = 0; cell < MAX_CELLS; cell++) {
    if (String(namespace.idFromName(inCell("hub", cell))) === String(id)) return cell;
  }
  return 0;
}

const ATTEMPTS = 3;

/** A stub that has thrown stays broken, so each attempt makes its own. An overloaded object is left alone. */
async function call(
  namespace: DurableObjectNamespace,
  name: string,
  locationHint: Region | undefined,
  path: string,
  upgrade: boolean,
): Promise<Response> {
  for (let failures = 1; ; failures++) {
    try {
      const stub = namespace.get(namespace.idFromName(name), locationHint && { locationHint });
      return await stub.fetch(`https://object${path}`, upgrade ? { headers: { Upgrade: "websocket" } } : {});
    } catch (error) {
      const { retryable, overloaded } = error as { retryable?: boolean; overloaded?: boolean };
      if (!retryable || overloaded || failures === ATTEMPTS) throw error;
      await sleep(backoffMs(failures, 50, 1000));
    }
  }
}

export function callHub(
  env: EdgeEnv,
  cell: number,
  route: "bridge" | "link" | "stats",
  search = "",
): Promise<Response> {
  const namespace = inJurisdiction(env, env.HERALD_HUB);
  return call(
    namespace,
    inCell("hub", cell),
    settingsOf(env).hubRegion,
    `/${route}${search}`,
    route !== "stats",
  );
}

/** `search` is a client's own query string. The name goes in the path, where a client has no say. */
export function callGateway(
  env: EdgeEnv,
  name: string,
  route: "ws" | "wake" | "stats",
  search = "",
): Promise<Response> {
  const namespace = inJurisdiction(env, env.HERALD_GATEWAY);
  return call(namespace, name, placeOf(name).region, `/${route}/${name}${search}`, route === "ws");
}
