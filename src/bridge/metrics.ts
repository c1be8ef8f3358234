// The bridge's figures as Prometheus text.
import { metricFamily, type Numeric, type Sample } from "../gateway/http/metrics.ts";
import type { BridgeStats } from "./options.ts";

const FAMILIES: [string, Numeric<BridgeStats>, string][] = [
  ["database_connected", "database", "1 while Postgres is connected."],
  ["edge_connected", "edge", "1 while the Hub is attached."],
  ["channels", "channels", "Names and patterns that the Hub has asked for."],
  ["queued_messages", "queuedMessages", "Messages that the Hub has not acknowledged."],
  ["queued_bytes", "queuedBytes", "The size of those messages."],
  ["messages_total", "messages", "Messages that the Hub has acknowledged."],
  ["batches_total", "batches", "Batches that the Hub has acknowledged."],
  ["dropped_total", "dropped", "Messages dropped from the queue."],
  ["log_reads_total", "logReads", "Reads of the log that the Hub has asked for."],
];

export function bridgeMetrics(stats: BridgeStats): string {
  const family = (name: string, help: string, ...samples: Sample[]): string =>
    samples.length ? metricFamily(`bridge_${name}`, help, samples) : "";
  const gaps = Object.entries({ reconnect: 0, overflow: 0, expired: 0, ...stats.gaps }).map(
    ([reason, count]): Sample => [`reason="${reason}"`, count],
  );
  const cells = stats.cells.length > 1 ? stats.cells : [];
  const attached = cells.map((each): Sample => [`cell="${each.cell}"`, each.attached]);
  const lags = cells.map((each): Sample => [`cell="${each.cell}"`, each.lagMs / 1000]);
  const database: Sample = ['to="database"', stats.databaseReconnects];
  const edge: Sample = ['to="edge"', stats.edgeReconnects];
  return [
    family("leader", "1 while this bridge leads.", ["", stats.role === "leader"]),
    ...FAMILIES.map(([name, key, help]) => family(name, help, ["", stats[key]])),
    family("lag_seconds", "The age of the oldest message that is queued.", ["", stats.lagMs / 1000]),
    family("gaps_total", "Breaks in the stream.", ...gaps),
    family("reconnects_total", "Connections that were lost and made again.", database, edge),
    family("cell_connected", "1 while the cell's Hub is attached.", ...attached),
    family("cell_lag_seconds", "The age of the oldest message that it has not acknowledged.", ...lags),
  ].join("");
}
