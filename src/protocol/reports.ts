// The JSON that either host serves at `/health` and `/stats`.
import type { GapReason } from "../core/events.ts";

/**
 * `/health`, for anyone. At the edge it wakes no object, and `ok` is false, with status 500, if a setting is not valid.
 * In Node `ok` is false, with status 503, while Postgres is not connected.
 */
export interface EdgeHealth {
  readonly ok: boolean;
  readonly service: "pgherald";
  readonly protocol: number;
  /** These two are absent at the edge. */
  readonly host?: "node";
  readonly durable?: boolean;
}

export interface HubStats {
  readonly cell: number;
  /** Set if the Hub did not answer. Its figures are then zero. */
  readonly unreachable?: boolean | undefined;
  /** What feeds the Hub, or fed it last. */
  readonly source: "bridge" | "direct";
  /** Whether that source is attached and listening to Postgres. In direct mode: only while there is interest. */
  readonly connected: boolean;
  /** In direct mode: why Postgres is not connected. */
  readonly problem?: string | undefined;
  readonly durable: boolean;
  /** The allow-list of the attached source. */
  readonly allowed: readonly string[];
  /** Distinct names and patterns that it follows, lingering ones included. */
  readonly channels: number;
  readonly cursor?: string | undefined;
  /** How many of the window's messages the slowest linked Gateway is behind. */
  readonly lag: number;
  readonly windowMessages: number;
  readonly windowBytes: number;
  /** Totals since its storage was made. `breaks` counts the times that the stream from Postgres broke. */
  readonly messages: number;
  readonly breaks: number;
  /** Since it last woke: the reads that it has answered for Gateways, and those that it has passed to the log. */
  readonly reads: number;
  readonly logReads: number;
}

/** Totals since a Gateway's storage was made. */
export interface GatewayCounts {
  connections: number;
  /** Messages times the sockets that they went to. */
  deliveries: number;
  frames: number;
  /** Deliveries withheld from neglected sockets. */
  dropped: number;
  slowCloses: number;
  refusals: number;
  /** Times that its link to the Hub, or in Node to Postgres, was lost. */
  reconnects: number;
  gaps: Partial<Record<GapReason, number>>;
}

/** What a gateway reports on any host. */
export interface GatewayFigures extends GatewayCounts {
  readonly sockets: number;
  readonly channels: number;
  readonly subscriptions: number;
  /** Sent to sockets and not yet taken by the network. */
  readonly bufferedBytes: number;
  /** Messages that it has received and has not sent on yet. */
  readonly queuedMessages: number;
}

export interface GatewayStats extends GatewayFigures {
  readonly region: string;
  readonly shard: number;
  readonly cell: number;
  /** Whether its link to the Hub is open. If not, it is parked and may hibernate. */
  readonly linked: boolean;
}

/** `/stats`, with the bridge secret. */
export interface EdgeStats {
  /** The Hub of cell 0. */
  readonly hub: HubStats;
  /** The Hub of each cell. */
  readonly cells: HubStats[];
  readonly sockets: number;
  /** Sockets by region. */
  readonly regions: Record<string, number>;
  /** Those that hold sockets. */
  readonly gateways: GatewayStats[];
}

/** `stats()` and `/stats` of a gateway in Node. Its totals count from its start. */
export interface ServerStats extends GatewayFigures {
  readonly host: "node";
  /** Whether Postgres is connected. */
  readonly connected: boolean;
  readonly durable: boolean;
  /** The channels that may leave the database. */
  readonly allowed: readonly string[];
  /** How far its clients have been sent the stream. */
  readonly cursor?: string | undefined;
  /** The names and patterns that it hears from Postgres, including those that it keeps for clients that may resume. */
  readonly followedChannels: number;
  /** What it keeps in memory for those clients. */
  readonly windowMessages: number;
  readonly windowBytes: number;
  /** Messages taken from Postgres. */
  readonly messages: number;
  /** Reads of the log for clients that resume. */
  readonly logReads: number;
}
