// Gathers the figures of the Hub and the Gateways, and writes them as Prometheus text.
import { gatewayMetrics, metricFamily, type Numeric } from "../src/gateway/metrics.ts";
import type { EdgeStats, GatewayStats, HubStats } from "../src/protocol/reports.ts";
import { callGateway, callHub } from "./objects.ts";
import type { EdgeEnv } from "./settings.ts";

/** The Worker asks each Gateway itself, so that the Hub never waits on one. One that fails is left out. */
export async function gatherStats(env: EdgeEnv): Promise<EdgeStats> {
  const { hub, names } = await (await callHub(env, "stats")).json<{ hub: HubStats; names: string[] }>();
  const asked = names
    .sort()
    .map(async (name) => (await callGateway(env, name, "stats")).json<GatewayStats>());
  const gateways = (await Promise.allSettled(asked))
    .flatMap((result) => (result.status === "fulfilled" ? [result.value] : []))
    .filter(({ sockets }) => sockets);
  const regions: Record<string, number> = {};
  for (const { region, sockets } of gateways) regions[region] = (regions[region] ?? 0) + sockets;
  return { hub, sockets: gateways.reduce((sum, { sockets }) => sum + sockets, 0), regions, gateways };
}

const HUB: [string, Numeric<HubStats>, string][] = [
  ["connected", "connected", "1 while a source is attached and listening to Postgres."],
  ["channels", "channels", "Names and patterns that it follows."],
  ["lag", "lag", "Positions by which the slowest linked Gateway is behind."],
  ["window_messages", "windowMessages", "Messages in the replay window."],
  ["window_bytes", "windowBytes", "The size of the replay window."],
  ["messages_total", "messages", "Messages taken from the source."],
  ["breaks_total", "breaks", "Breaks in the stream from Postgres."],
  ["log_reads_total", "logReads", "Reads of the log."],
];

export function toPrometheus({ hub, sockets, gateways }: EdgeStats): string {
  return [
    metricFamily("edge_sockets", "Open client sockets in all regions.", [["", sockets]]),
    ...HUB.map(([name, key, help]) => metricFamily(`hub_${name}`, help, [["", hub[key]]])),
    gatewayMetrics(
      gateways.map((gateway) => [`region="${gateway.region}",shard="${gateway.shard}"`, gateway]),
    ),
  ].join("");
}
