// Asks a Worker, or a gateway in Node, for its health and its figures.
import { edgeAddress, unreachable } from "../../bridge/edge-address.ts";
import { HeraldError } from "../../core/errors.ts";
import { type Inspection, SESSIONS_ROUTE } from "../../protocol/inspection.ts";
import type { EdgeHealth, EdgeStats, ServerStats } from "../../protocol/reports.ts";
import { Failure } from "../failure.ts";
import { findBridgeSecret, type Setting } from "../input/settings.ts";

const TIMEOUT_MS = 10_000;

async function get<Body>(
  url: URL,
  headers = {},
): Promise<{ status: number; body: Partial<Body> | undefined }> {
  // A redirect is not followed, so the secret goes only where the user said.
  const response = await fetch(url, {
    headers,
    redirect: "manual",
    signal: AbortSignal.timeout(TIMEOUT_MS),
  }).catch((error: Error) => {
    throw unreachable({ url }, error.cause ?? error);
  });
  return {
    status: response.status,
    body: (await response.json().catch(() => undefined)) as Body | undefined,
  };
}

const notOurs = (url: URL, status: number): HeraldError =>
  new HeraldError(
    "CONNECTION_FAILED",
    `${url.href} answers with status ${status}, and not as a pgherald Worker or gateway does.`,
  );

/** Fails with `CONNECTION_FAILED` unless pgherald answers. */
export async function fetchHealth(edge: URL): Promise<EdgeHealth> {
  const url = new URL("health", edge);
  const { status, body } = await get<EdgeHealth>(url);
  if (body?.service !== "pgherald") throw notOurs(url, status);
  return body as EdgeHealth;
}

/** Fails with `UNAUTHORIZED` for a wrong secret. */
async function getStats<Stats>(edge: URL, secret: Setting, route = "stats") {
  const url = new URL(route, edge);
  const answer = await get<Stats & { error: string }>(url, edgeAddress(edge.href, secret.value).headers);
  if (answer.status !== 401) return { url, ...answer };
  throw new HeraldError(
    "UNAUTHORIZED",
    `The edge refused (401) the HERALD_BRIDGE_SECRET from ${secret.origin}.`,
  );
}

/** A Worker's figures. Fails with a `Failure` when the Worker reports one of its own. */
export async function fetchStats(edge: URL, secret: Setting): Promise<EdgeStats> {
  const { url, status, body } = await getStats<EdgeStats>(edge, secret);
  if (status === 500 && body?.error) throw new Failure(`The Worker fails: ${body.error}`);
  if (!body?.hub) throw notOurs(url, status);
  return body as EdgeStats;
}

/** The figures of a gateway in Node. It gives nothing unless both sides have a secret, which a gateway need not have. */
export async function fetchServerStats(edge: URL): Promise<ServerStats | undefined> {
  const secret = findBridgeSecret(edge);
  const body = secret && (await getStats<ServerStats>(edge, secret)).body;
  return body?.host === "node" ? (body as ServerStats) : undefined;
}

/** Gives nothing for a Worker or gateway from before 0.2.0, where the path is unknown or belongs to the application. */
export async function fetchInspection(
  edge: URL,
  secret: Setting,
  sub?: string,
): Promise<Inspection | undefined> {
  const search = sub === undefined ? "" : `?${new URLSearchParams({ sub })}`;
  const { status, body } = await getStats<Inspection>(edge, secret, `.${SESSIONS_ROUTE}${search}`);
  if (status >= 500)
    throw new Failure(`The gateway could not list its sessions (${status}). Its log says why.`);
  return body?.access && body.refusals ? (body as Inspection) : undefined;
}

export const NO_SERVER_STATS =
  "To see the gateway's statistics, set HERALD_BRIDGE_SECRET here to the gateway's statsSecret or HERALD_BRIDGE_SECRET.";
