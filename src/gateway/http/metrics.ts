// Writes figures as Prometheus text. The usual library for that needs Node's modules, which a Worker lacks.
import type { GatewayFigures } from "../../protocol/reports.ts";

export const METRICS_HEADERS = {
  "Content-Type": "text/plain; version=0.0.4; charset=utf-8",
  "Cache-Control": "no-store",
};

/** The names of the fields that can be a metric's value. */
export type Numeric<Stats> = {
  [Key in keyof Stats]-?: Stats[Key] extends number | boolean ? Key : never;
}[keyof Stats];

/** Labels are written as they are, so they must come from the settings and never from users. */
export type Sample = [labels: string, value: number | boolean];

export const metricFamily = (name: string, help: string, samples: Sample[]): string =>
  `# HELP pgherald_${name} ${help}\n# TYPE pgherald_${name} ${name.endsWith("_total") ? "counter" : "gauge"}\n` +
  samples.map(([labels, value]) => `pgherald_${name}${labels && `{${labels}}`} ${Number(value)}\n`).join("");

const FAMILIES: [string, Numeric<GatewayFigures>, string][] = [
  ["sockets", "sockets", "Open client sockets and event streams."],
  ["channels", "channels", "Names and patterns that its sockets hold."],
  ["subscriptions", "subscriptions", "Those, counted once for each socket."],
  ["buffered_bytes", "bufferedBytes", "Sent to sockets and not yet taken by the network."],
  ["queued_messages", "queuedMessages", "Received and not yet sent on."],
  ["connections_total", "connections", "Sockets accepted."],
  ["deliveries_total", "deliveries", "Messages times the sockets that they went to."],
  ["frames_total", "frames", "Frames of the live stream sent."],
  ["dropped_total", "dropped", "Deliveries withheld from neglected sockets."],
  ["slow_closes_total", "slowCloses", "Sockets closed for not reading."],
  ["refusals_total", "refusals", "Topics refused."],
  ["reconnects_total", "reconnects", "Times that its link to the Hub, or in Node to Postgres, was lost."],
];

export function gatewayMetrics(gateways: [labels: string, figures: GatewayFigures][]): string {
  const gaps = gateways.flatMap(([labels, figures]) =>
    (["reconnect", "overflow", "expired", "unreported"] as const).map(
      (reason): Sample => [`${labels && `${labels},`}reason="${reason}"`, figures.gaps[reason] ?? 0],
    ),
  );
  const families = FAMILIES.map(([name, key, help]) =>
    metricFamily(
      `gateway_${name}`,
      help,
      gateways.map(([labels, figures]) => [labels, figures[key]]),
    ),
  );
  return families.join("") + metricFamily("gateway_gaps_total", "Gaps sent in sockets' live streams.", gaps);
}
