// Walks a channel's path from its source to one user, in the order in which a message travels.
import { HeraldError } from "../../core/errors.ts";
import { checkTopic, parseTopic, type Topic, topicText, withWildcards } from "../../core/topics.ts";
import type { Query } from "../../drivers/sql-driver.ts";
import { accessSettings } from "../../gateway/sessions/inspection.ts";
import { type GatewaySettings, readGatewaySettings } from "../../gateway/settings.ts";
import { settingsReader } from "../../gateway/settings-reader.ts";
import { allows, parseTopicList } from "../../protocol/topic-list.ts";
import { readLog, readRights } from "../database/log-reports.ts";
import { checkEdge } from "../doctor/edge.ts";
import type { Finding } from "../doctor/finding.ts";
import { readGateway } from "../edge/gateway-report.ts";
import { UsageError } from "../failure.ts";
import { findSetting, isLoopback } from "../input/settings.ts";
import type { Explanation, GatewayReport, UserGrant } from "../inspector/reports.ts";
import { ASK_AS_GATEWAY, checkAccess, type Right, rightsOf } from "./access.ts";
import { checkActivity, readHistory } from "./activity.ts";
import { checkForwarding, checkMode } from "./delivery.ts";
import { checkSessions, isStillForbidden, tryToken } from "./sessions.ts";
import { type Catalog, checkSource, findSources, noSource } from "./sources.ts";
import { checkExpiry, checkToken, SIGN_TO_MATCH, type User } from "./user.ts";
import { checkValues } from "./values.ts";

export interface Surroundings {
  /** Absent if there is no database with the schema. */
  readonly database: { readonly query: Query; readonly catalog: Catalog } | undefined;
  readonly edge: URL | undefined;
}

export function readTopic(text: string): Topic {
  const name = text.trim();
  if (withWildcards(name) !== name) {
    throw new UsageError(
      `${name} is a template. Fill in its values, or write ${withWildcards(name)} for all of them.`,
    );
  }
  const topic = parseTopic(name);
  checkTopic(topic);
  return topic;
}

/** The settings of `.dev.vars` are those of a gateway on this machine, and say nothing of any other. */
function localSettings(edge: URL | undefined): GatewaySettings {
  const local = !edge || isLoopback(edge);
  return readGatewaySettings(
    settingsReader(new Proxy({}, { get: (_, name: string) => findSetting(name, { local })?.value })),
  );
}

/** Gives no report, and the doctor's findings, if messages cannot flow to the gateway. */
async function reachGateway(edge: URL, sub: string | undefined) {
  const gateway = await readGateway(edge, sub).catch(() => undefined);
  const faults: Finding[] = [];
  if (!gateway?.connected)
    await checkEdge(edge, [], (finding) => finding.status === "fail" && faults.push(finding));
  if (!gateway && !faults.length)
    faults.push({
      check: "edge",
      status: "fail",
      message: "The gateway stopped answering.",
      fix: "Try again.",
    });
  return { gateway, faults };
}

/** The gateway's own verdict on a token goes before ours, since only it has its keys and its hook. */
async function askGateway(
  edge: URL,
  { token = "", sub, claims }: User,
  topic: Topic,
  access: Finding,
): Promise<Finding[]> {
  const failed = await tryToken(edge, token, topic);
  if (failed?.step === "token") {
    const expired = checkExpiry(claims);
    if (expired) return [expired];
    const recorded = (await readGateway(edge, sub).catch(() => undefined))?.inspection?.refusals;
    const cause = recorded?.find(
      ({ channel, code }) => channel === undefined && code === failed.error.code,
    )?.cause;
    const message = `The gateway does not take the token: ${cause ?? failed.error.message}`;
    return [{ check: "token", status: "fail", message, fix: SIGN_TO_MATCH }];
  }
  const taken: Finding = { check: "token", status: "ok", message: "The gateway takes the token." };
  if (!failed) {
    const allowed: Finding = {
      check: "access",
      status: "ok",
      message: "The gateway lets this token listen.",
    };
    return [taken, access.status === "ok" ? access : allowed];
  }
  if (access.status === "fail") return [taken, access];
  const message = `The gateway did not let the token listen (${failed.error.code}): ${failed.error.message}`;
  const fix = `If no step above says why, suspect a rule. ${ASK_AS_GATEWAY}`;
  return [taken, access, { check: "client", status: "fail", message, fix }];
}

async function checkUser(
  { database, edge }: Surroundings,
  topic: Topic,
  given: User | undefined,
  gateway: GatewayReport | undefined,
): Promise<{ findings: Finding[]; grant: UserGrant }> {
  const inspection = gateway?.inspection;
  const settings = inspection?.access ?? accessSettings(localSettings(edge));
  // A name alone stands for the user as the gateway last saw them.
  const session = given?.isNameOnly && inspection?.sessions.findLast(({ claims }) => claims);
  const user = session ? { sub: given.sub, claims: session.claims } : given;
  const claims = user?.claims;
  let rights: Right[];
  try {
    rights = await rightsOf(settings, claims, session ? session.grants : []);
  } catch (error) {
    const detail = error instanceof HeraldError ? ` ${error.message}` : "";
    const message = `The channels claim is not a list of channels, so the token is refused.${detail}`;
    return {
      findings: [{ check: "token", status: "fail", message, fix: 'Write it as ["orders", "user.42.>"].' }],
      grant: { channels: [], claims: undefined },
    };
  }
  const query = database?.query;
  const isFromGateway = !!inspection;
  // A token gets the gateway's verdict of now, which goes before its record.
  const wasForbidden =
    isFromGateway && user?.sub !== undefined && !user.token && isStillForbidden(topic, inspection);
  const access = await checkAccess({ query, topic, user, rights, settings, isFromGateway, wasForbidden });
  const grant = { channels: rights.some(({ topics }) => allows(topics, topic)) ? [topic] : [], claims };
  if (!user?.token) return { findings: [access], grant };
  if (edge && gateway?.connected) {
    const findings = await askGateway(edge, user, topic, access);
    const isGrantedByHook = access.status !== "ok" && findings.every(({ status }) => status === "ok");
    return { findings, grant: isGrantedByHook ? { channels: [topic] } : grant };
  }
  return { findings: [await checkToken(user.token, claims, localSettings(edge)), access], grant };
}

export async function explain(
  surroundings: Surroundings,
  topic: Topic,
  user: User | undefined,
): Promise<Explanation> {
  const { database, edge } = surroundings;
  const { gateway, faults = [] } = edge ? await reachGateway(edge, user?.sub) : {};
  const findings: Finding[] = [];
  const sources = database ? await findSources(database.query, database.catalog, topic) : [];
  const mayRead = database && (await readRights(database.query)).listen;
  const log = mayRead ? await readLog(database.query) : undefined;
  const history = mayRead ? await readHistory(database.query, topic) : undefined;
  const isLogged = !!history?.times.length;
  const fed = gateway?.connected ? gateway : undefined;
  const forwarding = fed && checkForwarding(topic, sources, fed);

  if (database) {
    const isRoom = allows(parseTopicList(gateway?.inspection?.access.rooms ?? []), topic);
    if (sources.length) findings.push(...sources.slice(0, 10).flatMap(checkSource));
    else if (isLogged || isRoom) {
      const message = `No watch or query gives it. ${isLogged ? "Your own code publishes to it." : "It is a room."}`;
      findings.push({ check: "source", status: "ok", message });
    } else findings.push(noSource(database.catalog, topic, forwarding?.status === "fail"));
    for (const source of sources) findings.push(...(await checkValues(database.query, source)));
  }
  findings.push(...faults);
  if (fed || !edge) findings.push(...checkMode(topic, sources, fed, log));
  if (forwarding) findings.push(forwarding);
  const { findings: ofUser, grant } = await checkUser(surroundings, topic, user, gateway);
  findings.push(...ofUser);

  const durable = sources.length
    ? sources.some((source) => source.durable)
    : isLogged || typeof topic !== "string" || !!gateway?.durable;
  if (database) findings.push(checkActivity(topic, history, durable));
  if (gateway?.inspection) findings.push(...checkSessions(topic, user?.sub, gateway.inspection));
  else if (gateway?.lacking) findings.push({ check: "sessions", status: "warn", message: gateway.lacking });

  const hasRows = typeof topic === "string" && sources.some((source) => source.hasRows);
  return { channel: topicText(topic), findings, durable, hasRows, history, grant };
}
