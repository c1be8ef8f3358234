// The Worker's bindings and settings, with their defaults.
import { MiB, readDurable, readGatewaySettings } from "../src/gateway/settings.ts";
import { settingsReader } from "../src/gateway/settings-reader.ts";
import { MAX_CELLS } from "../src/protocol/cells.ts";
import { DEFAULT_REGIONS, REGIONS, type Region } from "./regions.ts";

/** The Worker's `env`: two Durable Object bindings, and the `HERALD_` settings of `docs/deploying.md`. */
export interface EdgeEnv {
  readonly HERALD_HUB: DurableObjectNamespace;
  readonly HERALD_GATEWAY: DurableObjectNamespace;
}

function read(env: EdgeEnv) {
  const reader = settingsReader(env);
  const { text, fail, number, among, choice, list, topics } = reader;
  for (const name of ["HERALD_HUB", "HERALD_GATEWAY"] as const) {
    if (!env[name]) fail(name, "Bind the Durable Object under this name in wrangler.toml.");
  }
  const windowBytes = number("HERALD_WINDOW_BYTES", 16 * MiB, 1024, 48 * MiB);
  const maxHubChannels = number("HERALD_MAX_HUB_CHANNELS", 10_000, 1, 50_000);
  return {
    ...readGatewaySettings(reader),
    maxPublicChannels: number("HERALD_MAX_PUBLIC_CHANNELS", maxHubChannels, 1, 50_000),

    regions: list<Region>("HERALD_REGIONS", (entry, name) => among(name, entry, REGIONS)) ?? DEFAULT_REGIONS,
    cells: number("HERALD_CELLS", 1, 1, MAX_CELLS),
    shards: number("HERALD_SHARDS", 1, 1, 64),
    hubRegion: choice("HERALD_HUB_REGION", REGIONS),
    jurisdiction: choice("HERALD_JURISDICTION", ["eu", "us", "fedramp"]),

    windowMs: number("HERALD_WINDOW_MS", 120_000, 100, 86_400_000),
    windowBytes,
    /** A Gateway needs most of its memory for its sockets. */
    ringBytes: Math.min(windowBytes / 2, 8 * MiB),
    logReadsPerSecond: number("HERALD_LOG_READS_PER_SECOND", 50, 1, 1000),
    maxHubChannels,
    parkAfterMs: number("HERALD_PARK_AFTER_MS", 5_000, 10, 600_000),

    databaseUrl: text("HERALD_DATABASE_URL"),
    databaseChannels: topics("HERALD_DATABASE_CHANNELS", ">"),
    durable: readDurable(reader),
  };
}

export type Settings = Readonly<ReturnType<typeof read>>;

/** A Hub also knows which cell it is of. */
export type HubSettings = Settings & { readonly cell: number };

const known = new WeakMap<EdgeEnv, Settings>();

/** Throws `INVALID_OPTION`, naming the setting and never a secret. */
export function settingsOf(env: EdgeEnv): Settings {
  const settings = known.get(env) ?? read(env);
  known.set(env, settings);
  return settings;
}
