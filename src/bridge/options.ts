// What `startBridge` takes and gives.
import type { GapReason } from "../core/events.ts";
import type { TimingOptions } from "../core/timing.ts";
import type { Topic } from "../core/topics.ts";

/** One line of the bridge's log. It never holds a secret or a payload. */
export interface BridgeLogEntry {
  readonly level: "info" | "warn" | "error";
  /** A stable name to filter on, such as `leading`, `attached` or `detached`. */
  readonly event: string;
  readonly message: string;
  /** The `HeraldError` code, when an error is the reason. */
  readonly code?: string;
}

export interface BridgeOptions extends TimingOptions {
  /** The Worker's URL, as `https:`, `http:`, `wss:` or `ws:`. A final `/ws` or `/bridge` is ignored. */
  readonly edge: string;
  /** The Worker's `HERALD_BRIDGE_SECRET`. Default: that environment variable. */
  readonly secret?: string | undefined;
  /** The only channels that may leave the database. In text, a `*` part or a final `>` makes a pattern. */
  readonly channels: string | readonly Topic[];
  /** Forwards the log instead of NOTIFY. Default: false. */
  readonly durable?: boolean | undefined;
  /** Bridges of one name elect one leader. Default: the host and path of `edge`. */
  readonly name?: string | undefined;
  /** Resolves at once and keeps trying, so that it may start before Postgres or the Worker. Default: false. */
  readonly lazy?: boolean | undefined;
  /** Whether to prove at the start that notifications arrive, which catches a pooler. Default: true. */
  readonly probe?: boolean | undefined;
  /** How much may wait for each cell's Hub. Past it the oldest is dropped: a gap, unless durable. Default: 32 MiB. */
  readonly maxQueueBytes?: number | undefined;
  /** How long `close` waits for the Hub to acknowledge what is queued. Default: 5,000. */
  readonly drainTimeoutMs?: number | undefined;
  /** Default: warnings and errors go to `console.error`. */
  readonly log?: ((entry: BridgeLogEntry) => void) | undefined;
}

export interface BridgeHealth {
  /** True for a leader that has Postgres and the Hub of at least one cell, and for a standby that has Postgres. */
  readonly ok: boolean;
  readonly role: "leader" | "standby" | "closed";
  /** Whether Postgres is connected. */
  readonly database: boolean;
  /** Whether the Hub of every cell is attached. A standby's never is. */
  readonly edge: boolean;
}

/** A leader's link to one cell. */
export interface BridgeCellStats {
  readonly cell: number;
  readonly attached: boolean;
  readonly channels: number;
  readonly queuedMessages: number;
  readonly queuedBytes: number;
  readonly lagMs: number;
}

/** With several cells each figure is their sum, and `lagMs` is the greatest. */
export interface BridgeStats extends BridgeHealth {
  readonly cells: readonly BridgeCellStats[];
  /** Names and patterns that the Hub has asked for. */
  readonly channels: number;
  /** What the Hub has not acknowledged yet, and the age of the oldest of it. */
  readonly queuedMessages: number;
  readonly queuedBytes: number;
  readonly lagMs: number;
  /** Totals since the start. `messages` and `batches` count what the Hub has acknowledged. */
  readonly messages: number;
  readonly batches: number;
  readonly dropped: number;
  readonly gaps: Readonly<Partial<Record<GapReason, number>>>;
  readonly databaseReconnects: number;
  readonly edgeReconnects: number;
  readonly logReads: number;
}

export interface Bridge extends AsyncDisposable {
  health(): BridgeHealth;
  stats(): BridgeStats;
  /** `stats()` as Prometheus text, to be served as `text/plain; version=0.0.4`. */
  metrics(): Promise<string>;
  /** Sends what is queued, detaches, and gives up the lead, so that a standby takes over. Safe to call twice. */
  close(): Promise<void>;
}
