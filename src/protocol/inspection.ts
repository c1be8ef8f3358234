// The JSON that either host serves at `/stats/sessions`: who is connected, who was refused, and what decides that.
import type { ErrorCode } from "../core/errors.ts";

export const SESSIONS_ROUTE = "/stats/sessions";

/** The most sessions, and the most channels, that one answer lists. */
export const MAX_LISTED = 100;

export interface RecordedRefusal {
  /** The last time, in milliseconds since 1970, and how many times in all. */
  readonly at: number;
  readonly count: number;
  readonly sub?: string | undefined;
  /** Set if `sub` is only what a refused token claimed. */
  readonly unverified?: true | undefined;
  /** Absent if it was the token itself that was refused. */
  readonly channel?: string | undefined;
  readonly code: ErrorCode;
  /** For the operator. The client was told less. */
  readonly cause: string;
}

export interface SessionReport {
  /** At the edge: the Gateway that holds it. */
  readonly gateway?: string | undefined;
  readonly sub?: string | undefined;
  /** Given only in a search for one user. */
  readonly claims?: Readonly<Record<string, unknown>> | undefined;
  readonly grants?: readonly string[] | undefined;
  readonly subscribed: readonly string[];
  /** Asked for, and waiting for a rule or for Postgres. */
  readonly waiting: readonly string[];
  readonly rooms: readonly string[];
  readonly expiresAt?: number | undefined;
  readonly bufferedBytes: number;
}

/** The settings that say who may listen to what. None is a secret. */
export interface AccessSettings {
  readonly publicChannels: readonly string[];
  readonly grantTemplates: readonly string[];
  readonly rooms: readonly string[];
}

export interface Inspection {
  readonly access: AccessSettings;
  /** How many sessions match, which may be more than are listed. */
  readonly sessionCount: number;
  readonly sessions: readonly SessionReport[];
  /** The newest comes first. */
  readonly refusals: readonly RecordedRefusal[];
  /** The channels with the most subscribers. */
  readonly channels: readonly { readonly channel: string; readonly subscribers: number }[];
  /** At the edge: how many Hubs and Gateways did not answer, so that the lists may lack something. */
  readonly unanswered?: number | undefined;
}
