// Names the Durable Objects and calls them, in their region and jurisdiction.
import { backoffMs, sleep } from "../src/core/time.ts";
import type { Region } from "./regions.ts";
import { type EdgeEnv, settingsOf } from "./settings.ts";

/** A Gateway's name is `<region>/<shard>`. */
export const gatewayName = (region: Region, shard: number): string => `${region}/${shard}`;

export function placeOf(name: string): { region: Region; shard: number } {
  const [region, shard] = name.split("/");
  return { region: region as Region, shard: Number(shard) };
}

/** Every Gateway that the settings allow for. */
export function allGateways(env: EdgeEnv): string[] {
  const { regions, shards } = settingsOf(env);
  return regions.flatMap((region) =>
    Array.from({ length: shards }, (_, shard) => gatewayName(region, shard)),
  );
}

const ATTEMPTS = 3;

/** A stub that has thrown stays broken, so each attempt makes its own. An overloaded object is left alone. */
async function call(
  env: EdgeEnv,
  binding: DurableObjectNamespace,
  name: string,
  locationHint: Region | undefined,
  path: string,
  upgrade: boolean,
): Promise<Response> {
  const { jurisdiction } = settingsOf(env);
  const namespace = jurisdiction ? binding.jurisdiction(jurisdiction) : binding;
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

export const callHub = (env: EdgeEnv, route: "bridge" | "link" | "stats"): Promise<Response> =>
  call(env, env.HERALD_HUB, "hub", settingsOf(env).hubRegion, `/${route}`, route !== "stats");

/** `search` is a client's own query string. The name goes in the path, where a client has no say. */
export const callGateway = (
  env: EdgeEnv,
  name: string,
  route: "ws" | "wake" | "stats",
  search = "",
): Promise<Response> =>
  call(env, env.HERALD_GATEWAY, name, placeOf(name).region, `/${route}/${name}${search}`, route === "ws");
