// The Worker's bindings and settings, with their defaults.
import { HeraldError, messageOf } from "../src/core/errors.ts";
import type { Topic } from "../src/core/topics.ts";
import { parseTopicList, splitList } from "../src/protocol/topic-list.ts";
import { DEFAULT_REGIONS, REGIONS, type Region } from "./regions.ts";

/** The Worker's `env`: two Durable Object bindings, and the `HERALD_` settings of `docs/deploying.md`. */
export interface EdgeEnv {
  readonly HERALD_HUB: DurableObjectNamespace;
  readonly HERALD_GATEWAY: DurableObjectNamespace;
}

const ALGORITHMS = [
  ...["HS", "RS", "PS", "ES"].flatMap((family) => [256, 384, 512].map((bits) => family + bits)),
  "EdDSA",
];

/** A setting as trimmed text. Wrangler passes a TOML number, boolean or array on as it is. */
export const textSetting = (env: EdgeEnv, name: string): string | undefined =>
  String((env as unknown as Record<string, unknown>)[name] ?? "").trim() || undefined;

function read(env: EdgeEnv) {
  const text = (name: string): string | undefined => textSetting(env, name);
  const fail = (name: string, advice: string): never => {
    throw new HeraldError("INVALID_OPTION", `The setting ${name} is not valid. ${advice}`);
  };
  const number = (name: string, fallback: number, min: number, max: number): number => {
    const value = Number(text(name)?.replaceAll("_", "") ?? fallback);
    return Number.isInteger(value) && value >= min && value <= max
      ? value
      : fail(name, `Use a whole number from ${min} to ${max}.`);
  };
  const among = <Value extends string>(name: string, value: string, values: readonly Value[]): Value =>
    values.find((known) => known.toLowerCase() === value.toLowerCase()) ??
    fail(name, `Use one of ${values.join(", ")}.`);
  const choice = <Value extends string>(name: string, values: readonly Value[]): Value | undefined => {
    const value = text(name);
    return value === undefined ? undefined : among(name, value, values);
  };
  const list = <Value>(name: string, parse: (entry: string, name: string) => Value): Value[] | undefined => {
    const entries = splitList(text(name) ?? "");
    return entries.length ? [...new Set(entries.map((entry) => parse(entry, name)))] : undefined;
  };
  const topics = (name: string, fallback: string): Topic[] => {
    try {
      return parseTopicList(text(name) ?? fallback);
    } catch (error) {
      return fail(name, messageOf(error));
    }
  };
  const url = (value: string, name: string): URL =>
    URL.canParse(value) && /^[\w+.-]+:\/\/./.test(value)
      ? new URL(value)
      : fail(name, "Use a whole URL, with its scheme.");

  for (const name of ["HERALD_HUB", "HERALD_GATEWAY"] as const) {
    if (!env[name]) fail(name, "Bind the Durable Object under this name in wrangler.toml.");
  }
  const jwksUrl = text("HERALD_JWKS_URL");
  const MiB = 1024 * 1024;
  return {
    publicChannels: topics("HERALD_PUBLIC_CHANNELS", ""),
    origins: list("HERALD_ALLOWED_ORIGINS", (entry, name) => {
      const { protocol, host } = url(entry, name);
      return `${protocol}//${host}`;
    }),
    jwtSecret: text("HERALD_JWT_SECRET"),
    jwksUrl: jwksUrl === undefined ? undefined : url(jwksUrl, "HERALD_JWKS_URL"),
    jwtAlgorithms: list("HERALD_JWT_ALGORITHMS", (entry, name) => among(name, entry, ALGORITHMS)) ?? [
      "HS256",
      "RS256",
      "ES256",
      "EdDSA",
    ],
    jwtIssuer: text("HERALD_JWT_ISSUER"),
    jwtAudience: text("HERALD_JWT_AUDIENCE"),

    regions: list<Region>("HERALD_REGIONS", (entry, name) => among(name, entry, REGIONS)) ?? DEFAULT_REGIONS,
    shards: number("HERALD_SHARDS", 1, 1, 64),
    hubRegion: choice("HERALD_HUB_REGION", REGIONS),
    jurisdiction: choice("HERALD_JURISDICTION", ["eu", "fedramp"]),

    windowMs: number("HERALD_WINDOW_MS", 120_000, 100, 86_400_000),
    windowBytes: number("HERALD_WINDOW_BYTES", 16 * MiB, 1024, 48 * MiB),
    logReadsPerSecond: number("HERALD_LOG_READS_PER_SECOND", 50, 1, 1000),
    maxHubChannels: number("HERALD_MAX_HUB_CHANNELS", 10_000, 1, 50_000),

    maxSockets: number("HERALD_MAX_SOCKETS", 10_000, 1, 32_000),
    maxSocketChannels: number("HERALD_MAX_SOCKET_CHANNELS", 256, 1, 4096),
    maxFrameBytes: number("HERALD_MAX_FRAME_BYTES", 32 * 1024, 256, MiB),
    maxFramesPerSecond: number("HERALD_MAX_FRAMES_PER_SECOND", 100, 1, 10_000),
    maxBufferedBytes: number("HERALD_MAX_BUFFERED_BYTES", MiB, 1024, 32 * MiB),
    slowClient: choice("HERALD_SLOW_CLIENT", ["close", "neglect"]) ?? "close",
    idleTimeoutMs: number("HERALD_IDLE_TIMEOUT_MS", 180_000, 100, 86_400_000),
    parkAfterMs: number("HERALD_PARK_AFTER_MS", 5_000, 10, 600_000),

    databaseUrl: text("HERALD_DATABASE_URL"),
    databaseChannels: topics("HERALD_DATABASE_CHANNELS", ">"),
    durable: ["true", "1"].includes(choice("HERALD_DURABLE", ["true", "false", "1", "0"]) ?? ""),
  };
}

export type Settings = Readonly<ReturnType<typeof read>>;

const known = new WeakMap<EdgeEnv, Settings>();

/** Throws `INVALID_OPTION`, naming the setting and never a secret. */
export function settingsOf(env: EdgeEnv): Settings {
  const settings = known.get(env) ?? read(env);
  known.set(env, settings);
  return settings;
}
