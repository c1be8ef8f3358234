// Gathers the figures of the Hub and the Gateways, and writes them as Prometheus text.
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

type Numeric<Stats> = {
  [Key in keyof Stats]-?: Stats[Key] extends number | boolean ? Key : never;
}[keyof Stats];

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

const GATEWAY: [string, Numeric<GatewayStats>, string][] = [
  ["sockets", "sockets", "Open client sockets."],
  ["channels", "channels", "Names and patterns that its sockets hold."],
  ["subscriptions", "subscriptions", "Those, counted once for each socket."],
  ["buffered_bytes", "bufferedBytes", "Sent to sockets and not yet taken by the network."],
  ["queued_messages", "queuedMessages", "Taken from the Hub and not yet sent on."],
  ["connections_total", "connections", "Sockets accepted."],
  ["deliveries_total", "deliveries", "Messages times the sockets that they went to."],
  ["frames_total", "frames", "Frames of the live stream sent."],
  ["dropped_total", "dropped", "Deliveries withheld from neglected sockets."],
  ["slow_closes_total", "slowCloses", "Sockets closed for not reading."],
  ["refusals_total", "refusals", "Topics refused."],
  ["reconnects_total", "reconnects", "Times that its link to the Hub was lost."],
];

/** prom-client needs Node's own modules, so it cannot run here. Labels come from the settings, never from users. */
export function toPrometheus({ hub, sockets, gateways }: EdgeStats): string {
  const family = (name: string, help: string, samples: [labels: string, value: number | boolean][]): string =>
    `# HELP pgherald_${name} ${help}\n# TYPE pgherald_${name} ${name.endsWith("_total") ? "counter" : "gauge"}\n` +
    samples
      .map(([labels, value]) => `pgherald_${name}${labels && `{${labels}}`} ${Number(value)}\n`)
      .join("");
  const place = ({ region, shard }: GatewayStats): string => `region="${region}",shard="${shard}"`;
  const gaps = gateways.flatMap((gateway) =>
    (["reconnect", "overflow", "expired"] as const).map((reason): [string, number] => [
      `${place(gateway)},reason="${reason}"`,
      gateway.gaps[reason] ?? 0,
    ]),
  );
  return [
    family("edge_sockets", "Open client sockets in all regions.", [["", sockets]]),
    ...HUB.map(([name, key, help]) => family(`hub_${name}`, help, [["", hub[key]]])),
    ...GATEWAY.map(([name, key, help]) =>
      family(
        `gateway_${name}`,
        help,
        gateways.map((gateway) => [place(gateway), gateway[key]]),
      ),
    ),
    family("gateway_gaps_total", "Gaps sent in sockets' live streams.", gaps),
  ].join("");
}
