// What a seed decides before its run begins: which parts there are, their settings, and the kinds of fault.
import type { TimingOptions } from "../../src/core/timing.ts";
import type { Truth } from "../chaos/checker.ts";
import { CHANNELS } from "../chaos/writers.ts";
import { ITEMS_CHANNEL, VAULT_CHANNEL } from "./postgres/application.ts";
import type { DatabaseOptions } from "./postgres/database.ts";
import type { Random } from "./runtime/random.ts";

export interface Plan extends DatabaseOptions {
  readonly mode: Truth["mode"];
  readonly nodeGateways: number;
  /** With none there is no edge. */
  readonly bridges: number;
  readonly cells: number;
  readonly regions: readonly string[];
  /** Past this many, a Hub follows the bridge's whole allow-list. */
  readonly maxHubChannels: number;
  readonly browsers: number;
  readonly eventReaders: number;
  /** How many browsers are in the room. */
  readonly guests: number;
  /** Whether a dispatcher in Node listens to Postgres itself. */
  readonly hasNodeListener: boolean;
  readonly groupMembers: number;
  /** What the writer picks from. A channel that is listed twice is twice as busy. */
  readonly channels: readonly string[];
  readonly timing: TimingOptions;
  readonly limits: Record<"windowMs" | "windowBytes" | "maxQueueBytes" | "maxBufferedBytes", number>;
  readonly parkAfterMs: number;
  /** Whether there may be gaps that concern only some channels: of unreadable messages, and of reloads. */
  readonly hasChannelGaps: boolean;
  readonly maxDelayMs: number;
  /** The longest pause between two steps of the script. */
  readonly paceMs: number;
  readonly steps: number;
}

const MiB = 1024 * 1024;

/** When so many resume at once, an edge Gateway fills its ring for all of them. */
const CROWD = 36;

/** The parts in each kind of run. A run with few parts is cheap, and its faults strike the same ones again and again. */
const LAYOUTS = [
  { hasNodeListener: true },
  { groupMembers: 1 },
  { groupMembers: 2, hasNodeListener: true },
  { nodeGateways: 1 },
  { nodeGateways: 1 },
  { nodeGateways: 2 },
  { bridges: 1 },
  { bridges: 1 },
  { bridges: 2 },
  { bridges: 1, nodeGateways: 1 },
];

export function drawPlan(random: Random): Plan {
  const parts = {
    nodeGateways: 0,
    bridges: 0,
    groupMembers: 0,
    hasNodeListener: false,
    ...random.pick(LAYOUTS),
  };
  const mode = parts.groupMembers || random.chance(0.85) ? "durable" : "notify";
  const hasGateway = parts.nodeGateways + parts.bridges > 0;
  const isCrowded = parts.bridges > 0 && !parts.nodeGateways && random.chance(0.015);
  const rarely = <Value>(rare: Value, usual: Value): Value => (random.chance(0.25) ? rare : usual);
  const maxHubChannels = mode === "durable" && random.chance(0.1) ? 2 : 10_000;
  // A Hub that follows the whole allow-list, as for a crowd, gives each gap to every reader. The checker forbids that.
  const hasChannelGaps = mode === "durable" && !isCrowded && (maxHubChannels > 2 || !parts.bridges);
  const hasVault = hasChannelGaps && random.chance(0.3);
  // A room is a channel that a Hub follows by its name, so a full Hub refuses it.
  const mayHaveRoom = hasGateway && mode === "durable" && (maxHubChannels > 2 || !parts.bridges);
  const logChannels = [ITEMS_CHANNEL, ITEMS_CHANNEL, ...(hasVault ? [VAULT_CHANNEL] : [])];
  return {
    ...parts,
    mode,
    cells: isCrowded ? 1 : rarely(2, 1),
    browsers: isCrowded ? CROWD : hasGateway ? random.between(1, 2) : 0,
    regions: isCrowded ? ["weur"] : ["weur", "apac"],
    maxHubChannels,
    hasChannelGaps,
    hasQueries: hasChannelGaps && (hasGateway || parts.hasNodeListener) && random.chance(0.35),
    lockedTurns: rarely(0.3, 0),
    eventReaders: hasGateway ? random.between(0, 1) : 0,
    guests: mayHaveRoom && random.chance(0.15) ? random.between(2, 4) : 0,
    channels: [...CHANNELS, random.pick(CHANNELS), ...(mode === "durable" ? logChannels : [])],
    timing: random.pick([
      {},
      { heartbeatMs: 1000, heartbeatTimeoutMs: 1000, minBackoffMs: 20, maxBackoffMs: 500 },
    ]),
    limits: {
      windowMs: rarely(2000, 120_000),
      windowBytes: rarely(2048, 16 * MiB),
      maxQueueBytes: rarely(1024, 32 * MiB),
      maxBufferedBytes: rarely(2048, MiB),
    },
    parkAfterMs: random.pick([20, 200, 5000]),
    pageSizes: { messages: random.pick([1, 3, 1000, 1000]), rows: random.pick([2, 5000]) },
    maxDelayMs: random.pick([2, 20, 100]),
    paceMs: random.pick([20, 200, 1500]),
    steps: random.between(10, 30),
  };
}
