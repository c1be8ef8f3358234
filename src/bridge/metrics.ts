// The bridge's figures as Prometheus text.
import type { BridgeCellStats, BridgeStats } from "./options.ts";

const BY_CELL: [name: string, help: string, read: (cell: BridgeCellStats) => number][] = [
  ["cell_connected", "1 while the cell's Hub is attached.", ({ attached }) => Number(attached)],
  [
    "cell_lag_seconds",
    "The age of the oldest message that it has not acknowledged.",
    ({ lagMs }) => lagMs / 1000,
  ],
];

export async function bridgeMetrics(stats: BridgeStats): Promise<string> {
  // Loaded on first use, so that those who only listen do not pay for it at start-up.
  const { Counter, Gauge, Registry } = await import("prom-client");
  const registry = new Registry();
  const describe = (name: string, help: string) => ({
    name: `pgherald_bridge_${name}`,
    help,
    registers: [registry],
  });
  const gauge = (name: string, help: string, value: number | boolean): void =>
    new Gauge(describe(name, help)).set(Number(value));
  const counter = (name: string, help: string, value: number): void =>
    new Counter(describe(name, help)).inc(value);
  const labelled = (name: string, help: string, label: string, values: Record<string, number>): void => {
    const metric = new Counter({ ...describe(name, help), labelNames: [label] });
    for (const [key, value] of Object.entries(values)) metric.inc({ [label]: key }, value);
  };

  gauge("leader", "1 while this bridge leads.", stats.role === "leader");
  gauge("database_connected", "1 while Postgres is connected.", stats.database);
  gauge("edge_connected", "1 while the Hub is attached.", stats.edge);
  gauge("channels", "Names and patterns that the Hub has asked for.", stats.channels);
  gauge("queued_messages", "Messages that the Hub has not acknowledged.", stats.queuedMessages);
  gauge("queued_bytes", "The size of those messages.", stats.queuedBytes);
  gauge("lag_seconds", "The age of the oldest of them.", stats.lagMs / 1000);
  counter("messages_total", "Messages that the Hub has acknowledged.", stats.messages);
  counter("batches_total", "Batches that the Hub has acknowledged.", stats.batches);
  counter("dropped_total", "Messages dropped from the queue.", stats.dropped);
  counter("log_reads_total", "Reads of the log that the Hub has asked for.", stats.logReads);
  labelled("gaps_total", "Breaks in the stream.", "reason", {
    reconnect: 0,
    overflow: 0,
    expired: 0,
    ...stats.gaps,
  });
  labelled("reconnects_total", "Connections that were lost and made again.", "to", {
    database: stats.databaseReconnects,
    edge: stats.edgeReconnects,
  });
  for (const [name, help, read] of stats.cells.length > 1 ? BY_CELL : []) {
    const metric = new Gauge({ ...describe(name, help), labelNames: ["cell"] });
    for (const each of stats.cells) metric.set({ cell: each.cell }, read(each));
  }
  return registry.metrics();
}
