// What the inspector's server tells its page. The page imports this, so it may use nothing of Node's.
import type { Topic } from "../../core/topics.ts";
import type { Inspection } from "../../protocol/inspection.ts";
import type { GatewayFigures } from "../../protocol/reports.ts";
import type { Finding } from "../doctor/finding.ts";

/** A user as the operator names them. */
export interface GivenUser {
  readonly sub?: string | undefined;
  readonly claims?: string | undefined;
  readonly token?: string | undefined;
}

/** A channel's latest messages in the log. */
export interface History {
  /** The cursor before the first of them. */
  readonly since: string | undefined;
  /** When each was logged, the oldest first. */
  readonly times: readonly number[];
  readonly ageMs: number | undefined;
}

/** What a gateway would give a user before it asks any rule. */
export interface UserGrant {
  readonly channels: readonly Topic[];
  readonly claims?: Readonly<Record<string, unknown>> | undefined;
}

export interface Explanation {
  readonly channel: string;
  readonly findings: readonly Finding[];
  /** Whether its messages go through the log. */
  readonly durable: boolean;
  readonly hasRows: boolean;
  readonly history: History | undefined;
  readonly grant: UserGrant;
}

export interface GatewayReport {
  readonly host: "worker" | "node";
  /** What listens to Postgres for it, as a sentence would name that. */
  readonly feeder: "bridge" | "gateway" | "Worker";
  readonly connected: boolean;
  readonly durable: boolean;
  /** The channels that may leave the database, if that is known. */
  readonly allowed?: readonly string[] | undefined;
  readonly gateways: readonly (GatewayFigures & { readonly name: string })[];
  readonly inspection?: Inspection | undefined;
  /** Why there is no `inspection`. */
  readonly lacking?: string | undefined;
}

/** A watch or a live query. */
export interface SourceReport {
  readonly template: string;
  /** Stands for all of its channels. */
  readonly pattern: string;
  readonly kind: "query" | "rows" | "durable" | "notify";
  /** The watched table, or the tables that the query reads. */
  readonly from: string;
  readonly problems: readonly string[];
  readonly facts: readonly (readonly [name: string, value: string])[];
  readonly sql?: string;
  /** What a change to each table leads to, and the indexes that would make that cheaper. */
  readonly routes: readonly {
    readonly table: string;
    readonly cost: string;
    readonly indexes: readonly string[];
  }[];
  /** Only for a query. `names` has the most recently loaded, if this role may see them. */
  readonly open?: { readonly count: number; readonly names: readonly string[] };
  /** A query's turns, or the calls of a watch's trigger where Postgres counts them. */
  readonly work?: { readonly ms: number; readonly times: number } | undefined;
}

/** What is defined in the database, and the doctor's findings on it. It changes seldom. */
export interface Setup {
  readonly database: string;
  readonly isInstalled: boolean;
  readonly findings: readonly Finding[];
  readonly sources: readonly SourceReport[];
  readonly rules: readonly {
    readonly template: string;
    readonly function: string;
    readonly problem: string | null;
  }[];
}

/** One step of the plots. Null means that it is not known. */
export interface Moment {
  readonly at: number;
  readonly perSecond: number | null;
  readonly delayMs: number | null;
  readonly logBytes: number | null;
}

export interface DeadLetter {
  readonly id: string;
  readonly group: string;
  readonly channel: string;
  readonly payload: string;
  readonly error: string;
  readonly attempts: number;
  readonly at: number;
}

export interface RoomReport {
  readonly room: string;
  readonly count: number;
  readonly members: readonly { readonly id: string; readonly sub: string | null; readonly state: string }[];
}

/** What is going on now. A part is absent if the schema is missing or this role may not read it. */
export interface Activity {
  readonly log?: { readonly messages: number; readonly backlog: number; readonly retentionMs: number };
  readonly moments?: readonly Moment[];
  /** The channels of the log's latest messages, the most recent first. */
  readonly channels?: readonly {
    readonly channel: string;
    readonly messages: number;
    readonly ageMs: number;
  }[];
  readonly groups?: readonly {
    readonly name: string;
    readonly channels: readonly string[];
    readonly active: boolean;
    readonly lag: number;
    readonly lagMs: number | null;
    readonly missed: number;
    readonly deadLetters: number;
  }[];
  readonly deadLetters?: readonly DeadLetter[];
  readonly rooms?: readonly RoomReport[];
  /** Why a part is absent. */
  readonly lacking?: string | undefined;
}
