// The settings that a gateway has on every host, with their defaults and limits.
import { messageOf } from "../core/errors.ts";
import type { Topic } from "../core/topics.ts";
import { type GrantTemplate, parseGrantTemplate } from "./access/grant-templates.ts";
import { parseOrigin } from "./access/origins.ts";
import type { SettingsReader } from "./settings-reader.ts";

const ALGORITHMS = [
  ...["HS", "RS", "PS", "ES"].flatMap((family) => [256, 384, 512].map((bits) => family + bits)),
  "EdDSA",
];

export const MiB = 1024 * 1024;

// Written out, because an inferred type makes the Worker's declarations import Node's entry point and its types.
export interface GatewaySettings {
  readonly publicChannels: Topic[];
  readonly rooms: Topic[];
  readonly origins: string[] | undefined;
  readonly jwtSecret: string | undefined;
  readonly jwksUrl: URL | undefined;
  readonly jwtAlgorithms: string[];
  readonly jwtIssuer: string | undefined;
  readonly jwtAudience: string | undefined;
  readonly grants: GrantTemplate[];
  readonly maxSockets: number;
  readonly maxSocketChannels: number;
  readonly maxPublicChannels: number;
  readonly maxFrameBytes: number;
  readonly maxFramesPerSecond: number;
  readonly maxBufferedBytes: number;
  readonly slowClient: "close" | "neglect";
  readonly idleTimeoutMs: number;
}

/** Throws `INVALID_OPTION`, naming the setting and never a secret. */
export function readGatewaySettings(reader: SettingsReader): GatewaySettings {
  const { text, fail, number, among, choice, list, topics, url } = reader;
  const jwksUrl = text("HERALD_JWKS_URL");
  return {
    publicChannels: topics("HERALD_PUBLIC_CHANNELS", ""),
    rooms: topics("HERALD_ROOMS", ""),
    origins: list("HERALD_ALLOWED_ORIGINS", (entry, name) => parseOrigin(entry, name, reader)),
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
    grants:
      list("HERALD_JWT_GRANTS", (entry, name) => {
        try {
          return parseGrantTemplate(entry);
        } catch (error) {
          return fail(name, messageOf(error));
        }
      }) ?? [],

    maxSockets: number("HERALD_MAX_SOCKETS", 10_000, 1, 32_000),
    maxSocketChannels: number("HERALD_MAX_SOCKET_CHANNELS", 256, 1, 4096),
    maxPublicChannels: number("HERALD_MAX_PUBLIC_CHANNELS", 10_000, 1, 50_000),
    maxFrameBytes: number("HERALD_MAX_FRAME_BYTES", 32 * 1024, 256, MiB),
    maxFramesPerSecond: number("HERALD_MAX_FRAMES_PER_SECOND", 100, 1, 10_000),
    maxBufferedBytes: number("HERALD_MAX_BUFFERED_BYTES", MiB, 1024, 32 * MiB),
    slowClient: choice("HERALD_SLOW_CLIENT", ["close", "neglect"]) ?? "close",
    idleTimeoutMs: number("HERALD_IDLE_TIMEOUT_MS", 180_000, 100, 86_400_000),
  };
}

/** How often a host closes dead sessions and moves idle cursors on. */
export const sweepIntervalMs = ({ idleTimeoutMs }: GatewaySettings): number =>
  Math.min(60_000, idleTimeoutMs / 3);

/** Whether the settings ask for the log in place of NOTIFY, for a host that listens to Postgres itself. */
export const readDurable = ({ choice }: SettingsReader): boolean =>
  ["true", "1"].includes(choice("HERALD_DURABLE", ["true", "false", "1", "0"]) ?? "");
