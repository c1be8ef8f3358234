// What `createGateway` takes and gives.
import type { IncomingMessage, ServerResponse } from "node:http";
import type { Server } from "node:net";
import type { Duplex } from "node:stream";
import type { Status } from "../core/events.ts";
import type { TimingOptions } from "../core/timing.ts";
import type { Topic } from "../core/topics.ts";
import type { Grant } from "../gateway/access/tokens.ts";
import type { ServerStats } from "../protocol/reports.ts";

/** A list as an array, or as text with commas. */
type List<Item = string> = string | readonly Item[] | undefined;

/** The options that the Worker has as `HERALD_` settings, with the same defaults and limits. */
export interface SettingOptions {
  /** The channels that need no token. In text, a `*` part or a final `>` makes a pattern. Default: none. */
  readonly publicChannels?: List<Topic>;
  /** The only channels that may leave the database, whatever a token grants. Default: all. */
  readonly channels?: List<Topic>;
  /** The channels that are also rooms, for the clients that may hear them. It needs `durable`. Default: none. */
  readonly rooms?: List<Topic>;
  /** The origins whose pages may connect. Default: any. */
  readonly allowedOrigins?: List;
  /** Verifies tokens that are signed with a shared secret, which must have at least 32 bytes. */
  readonly jwtSecret?: string | undefined;
  /** Verifies tokens that are signed with a private key. */
  readonly jwksUrl?: string | URL | undefined;
  /** Default: HS256, RS256, ES256 and EdDSA. */
  readonly jwtAlgorithms?: List;
  /** What a token's `iss` and `aud` must be. Default: anything. */
  readonly jwtIssuer?: string | undefined;
  readonly jwtAudience?: string | undefined;
  /** Templates that grant channels by a token's claims, such as `user.{sub}.>`. Default: none. */
  readonly grants?: List;
  /** Serves `/stats` and `/metrics` to requests that have it as their Bearer token. Default: neither is served. */
  readonly statsSecret?: string | undefined;
  /** Sockets and event streams together. Default: 10,000. */
  readonly maxSockets?: number | undefined;
  /** Default: 256. */
  readonly maxSocketChannels?: number | undefined;
  /** How many public names and patterns may be in use. Default: 10,000. */
  readonly maxPublicChannels?: number | undefined;
  /** How many private ones may be. Default: 10,000 with NOTIFY, and no limit in durable mode. */
  readonly maxPrivateChannels?: number | undefined;
  /** The largest frame that a client may send. Default: 32 KiB. */
  readonly maxFrameBytes?: number | undefined;
  /** Default: 100. */
  readonly maxFramesPerSecond?: number | undefined;
  /** How much a client may leave unread before it counts as slow. Default: 1 MiB. */
  readonly maxBufferedBytes?: number | undefined;
  /** How much from Postgres may wait to be sent. Past it there is a gap, unless durable. Default: 32 MiB. */
  readonly maxQueueBytes?: number | undefined;
  /** Whether a slow client is closed, so that it resumes, or is sent a gap. Default: `close`. */
  readonly slowClient?: "close" | "neglect" | undefined;
  /** How long a client may be silent. Default: 180,000. */
  readonly idleTimeoutMs?: number | undefined;
  /** How long, and how much, is kept in memory for clients that resume. Defaults: 120,000 and 16 MiB. */
  readonly windowMs?: number | undefined;
  readonly windowBytes?: number | undefined;
  /** How often resuming clients may make the gateway read the log. Default: 50. */
  readonly logReadsPerSecond?: number | undefined;
}

/** The options that only a program can give. */
export interface HostOptions extends TimingOptions {
  /** Serves the log in place of NOTIFY, so that a client misses nothing on any process. Default: false. */
  readonly durable?: boolean | undefined;
  /** Puts the routes under a path, so that `/realtime` gives `/realtime/ws`. Default: the root. */
  readonly basePath?: string | undefined;
  /**
   * Says what a token allows, in place of the JWT check. Returning nothing or throwing refuses it. For a fault that may
   * pass, throw a `HeraldError` with `CONNECTION_FAILED`, and the client tries again. It has 10 seconds.
   */
  readonly authorize?:
    | ((token: string) => Grant | null | undefined | Promise<Grant | null | undefined>)
    | undefined;
  /** Resolves at once and keeps trying, so that the server may start before Postgres. Default: false. */
  readonly lazy?: boolean | undefined;
  /** Whether to prove at the start that notifications arrive, which catches a pooler. Default: true. */
  readonly probe?: boolean | undefined;
  /** Hears each time that Postgres is connected or lost. */
  readonly onStatus?: ((status: Status) => void) | undefined;
  /** Hears the faults that the gateway outlives, such as a failed reconnect. Default: `console.error`. */
  readonly onError?: ((error: unknown) => void) | undefined;
}

export interface GatewayOptions extends SettingOptions, HostOptions {}

export interface Gateway extends AsyncDisposable {
  /** Takes an HTTP or HTTPS server's WebSockets at `/ws` before its listeners see them, and changes nothing else. */
  attach(server: Server): void;
  /** In place of `attach`, for an `upgrade` listener of your own: takes this WebSocket, whatever its path. */
  readonly handleUpgrade: (request: IncomingMessage, socket: Duplex, head: Buffer) => void;
  /** Serves `/events` and `/health`. Other requests go to `next`, or without one get 404. */
  readonly middleware: (request: IncomingMessage, response: ServerResponse, next?: () => void) => void;
  /** The same routes as a `Response`, which is 404 outside them. It never rejects. */
  readonly fetch: (request: Request) => Promise<Response>;
  stats(): ServerStats;
  /** `stats()` as Prometheus text, to be served as `text/plain; version=0.0.4`. */
  metrics(): string;
  /** Tells every client to resume elsewhere, and frees the connection to Postgres. Safe to call twice. */
  close(): Promise<void>;
}
