// Tells the operator about a gateway's sessions and refusals, and joins what several gateways tell.
import { type Topic, topicText } from "../../core/topics.ts";
import {
  type AccessSettings,
  type Inspection,
  MAX_LISTED,
  type SessionReport,
} from "../../protocol/inspection.ts";
import { roomOf } from "../../protocol/rooms.ts";
import { MAX_REFUSALS, type RefusalRecord, subOf } from "../access/refusal-record.ts";
import type { GatewaySettings } from "../settings.ts";
import type { Session } from "./session.ts";
import type { SessionTable } from "./session-table.ts";

/** What one gateway knows. */
export type GatewayInspection = Omit<Inspection, "access" | "unanswered">;

export const accessSettings = ({ publicChannels, grants, rooms }: GatewaySettings): AccessSettings => ({
  publicChannels: publicChannels.map(topicText),
  grantTemplates: grants.map(({ texts, paths }) =>
    texts.map((text, index) => (index < paths.length ? `${text}{${paths[index]}}` : text)).join(""),
  ),
  rooms: rooms.map(topicText),
});

/** Leaves out the channels that carry rooms' members, whose names no user has written. */
const namesOf = (topics: readonly Topic[]): string[] =>
  topics.filter((topic) => !roomOf(topic)).map(topicText);

function reportOf(session: Session, withRights: boolean): SessionReport {
  const { identity, grants, topics, seats = [], expiresAt } = session.state;
  return {
    sub: subOf(session),
    ...(withRights && { claims: identity?.claims, grants: grants.map(topicText) }),
    subscribed: namesOf(topics),
    waiting: [...session.pending, ...session.undecided].map(topicText),
    rooms: seats.map(({ room }) => room),
    expiresAt,
    bufferedBytes: session.socket.bufferedBytes,
  };
}

function busiest(counts: Inspection["channels"]): Inspection["channels"] {
  const totals = new Map<string, number>();
  for (const { channel, subscribers } of counts)
    totals.set(channel, (totals.get(channel) ?? 0) + subscribers);
  return [...totals]
    .sort(([, one], [, other]) => other - one)
    .slice(0, MAX_LISTED)
    .map(([channel, subscribers]) => ({ channel, subscribers }));
}

/** With `sub`, the sessions and refusals are only that user's. */
export function inspectGateway(table: SessionTable, record: RefusalRecord, sub?: string): GatewayInspection {
  const sessions = [...table.all()].filter((session) => sub === undefined || subOf(session) === sub);
  return {
    sessionCount: sessions.length,
    sessions: sessions.slice(-MAX_LISTED).map((session) => reportOf(session, sub !== undefined)),
    refusals: record.list(sub),
    channels: busiest(
      [...table.groups()].flatMap(({ topics, sessions }) =>
        namesOf(topics).map((channel) => ({ channel, subscribers: sessions.size })),
      ),
    ),
  };
}

export const joinInspections = (parts: readonly GatewayInspection[]): GatewayInspection => ({
  sessionCount: parts.reduce((sum, { sessionCount }) => sum + sessionCount, 0),
  sessions: parts.flatMap(({ sessions }) => sessions).slice(0, MAX_LISTED),
  refusals: parts
    .flatMap(({ refusals }) => refusals)
    .sort((one, other) => other.at - one.at)
    .slice(0, MAX_REFUSALS),
  channels: busiest(parts.flatMap(({ channels }) => channels)),
});
