// The settings of a gateway in Node. `pgherald serve` reads them by the Worker's names, and `createGateway` as options.
import { HeraldError } from "../core/errors.ts";
import { resolveTiming } from "../core/timing.ts";
import { byteLength } from "../core/topics.ts";
import { MiB, readGatewaySettings } from "../gateway/settings.ts";
import { settingsReader } from "../gateway/settings-reader.ts";
import type { GatewayOptions, SettingOptions } from "./options.ts";

/** The setting that each option stands for. */
export const SETTING_NAMES: Record<keyof SettingOptions, string> = {
  publicChannels: "HERALD_PUBLIC_CHANNELS",
  channels: "HERALD_DATABASE_CHANNELS",
  rooms: "HERALD_ROOMS",
  allowedOrigins: "HERALD_ALLOWED_ORIGINS",
  jwtSecret: "HERALD_JWT_SECRET",
  jwksUrl: "HERALD_JWKS_URL",
  jwtAlgorithms: "HERALD_JWT_ALGORITHMS",
  jwtIssuer: "HERALD_JWT_ISSUER",
  jwtAudience: "HERALD_JWT_AUDIENCE",
  grants: "HERALD_JWT_GRANTS",
  statsSecret: "HERALD_BRIDGE_SECRET",
  maxSockets: "HERALD_MAX_SOCKETS",
  maxSocketChannels: "HERALD_MAX_SOCKET_CHANNELS",
  maxPublicChannels: "HERALD_MAX_PUBLIC_CHANNELS",
  maxPrivateChannels: "HERALD_MAX_HUB_CHANNELS",
  maxFrameBytes: "HERALD_MAX_FRAME_BYTES",
  maxFramesPerSecond: "HERALD_MAX_FRAMES_PER_SECOND",
  maxBufferedBytes: "HERALD_MAX_BUFFERED_BYTES",
  maxQueueBytes: "HERALD_MAX_QUEUE_BYTES",
  slowClient: "HERALD_SLOW_CLIENT",
  idleTimeoutMs: "HERALD_IDLE_TIMEOUT_MS",
  windowMs: "HERALD_WINDOW_MS",
  windowBytes: "HERALD_WINDOW_BYTES",
  logReadsPerSecond: "HERALD_LOG_READS_PER_SECOND",
};

const MIN_SECRET_BYTES = 32;

/** `values` holds text by the settings' names. Throws `INVALID_OPTION`, naming the setting and never a secret. */
export function readServerSettings(values: object) {
  const reader = settingsReader(values);
  const { text, fail, number, topics } = reader;
  const jwtSecret = text("HERALD_JWT_SECRET");
  if (jwtSecret && byteLength(jwtSecret) < MIN_SECRET_BYTES) {
    fail(
      "HERALD_JWT_SECRET",
      `Use at least ${MIN_SECRET_BYTES} bytes, or a token could be forged by guessing it.`,
    );
  }
  return {
    ...readGatewaySettings(reader),
    channels: topics("HERALD_DATABASE_CHANNELS", ">"),
    statsSecret: text("HERALD_BRIDGE_SECRET"),
    maxPrivateChannels: text("HERALD_MAX_HUB_CHANNELS")
      ? number("HERALD_MAX_HUB_CHANNELS", 0, 1, 1_000_000)
      : undefined,
    maxQueueBytes: number("HERALD_MAX_QUEUE_BYTES", 32 * MiB, 1024, 1024 * MiB),
    windowMs: number("HERALD_WINDOW_MS", 120_000, 100, 86_400_000),
    windowBytes: number("HERALD_WINDOW_BYTES", 16 * MiB, 1024, 48 * MiB),
    logReadsPerSecond: number("HERALD_LOG_READS_PER_SECOND", 50, 1, 1000),
  };
}

export type ServerSettings = Readonly<ReturnType<typeof readServerSettings>>;

/** Reads options as the settings that they stand for. An error names the option. */
export function settingsFromOptions(options: SettingOptions): ServerSettings {
  const names = Object.entries(SETTING_NAMES) as [keyof SettingOptions, string][];
  // An empty setting counts as unset, which here would let every channel out.
  if (typeof options.channels === "string" && !options.channels.trim())
    throw new HeraldError(
      "INVALID_OPTION",
      "channels is empty. Leave it out for all channels, or give [] for none.",
    );
  try {
    return readServerSettings(Object.fromEntries(names.map(([option, name]) => [name, options[option]])));
  } catch (error) {
    if (!(error instanceof HeraldError)) throw error;
    const optionOf = (name: string): string => names.find(([, known]) => known === name)?.[0] ?? name;
    throw new HeraldError(error.code, error.message.replace(/HERALD_\w+/g, optionOf));
  }
}

const HOST_OPTIONS: (keyof GatewayOptions)[] = [
  "durable",
  "basePath",
  "authorize",
  "lazy",
  "probe",
  "onStatus",
  "onError",
];

/** A misspelt `allowedOrigins` or `channels` would otherwise leave the gateway more open than was meant. */
export function refuseUnknownOptions(options: GatewayOptions): void {
  const known: string[] = [...Object.keys(SETTING_NAMES), ...HOST_OPTIONS, ...Object.keys(resolveTiming({}))];
  const unknown = Object.keys(options).find((name) => !known.includes(name));
  if (unknown === undefined) return;
  throw new HeraldError(
    "INVALID_OPTION",
    `createGateway has no option "${unknown}". Use one of ${known.join(", ")}.`,
  );
}
