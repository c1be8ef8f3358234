// Asks a Worker for its health and its figures.
import { HeraldError, messageOf } from "../core/errors.ts";
import type { EdgeHealth, EdgeStats } from "../protocol/reports.ts";
import type { Setting } from "./settings.ts";

const TIMEOUT_MS = 10_000;

async function get(
  url: URL,
  headers: Record<string, string> = {},
): Promise<{ status: number; body: unknown }> {
  try {
    // A redirect is not followed, so the secret goes only where the user said.
    const response = await fetch(url, {
      headers,
      redirect: "manual",
      signal: AbortSignal.timeout(TIMEOUT_MS),
    });
    return { status: response.status, body: await response.json().catch(() => undefined) };
  } catch (error) {
    const reason = messageOf((error as Error).cause ?? error);
    throw new HeraldError("CONNECTION_FAILED", `Cannot reach the edge at ${url.origin}: ${reason}.`);
  }
}

const notOurs = (url: URL, status: number): HeraldError =>
  new HeraldError(
    "CONNECTION_FAILED",
    `${url.href} answers with status ${status}, and not as a pgherald Worker does.`,
  );

/** Fails with `CONNECTION_FAILED` unless a pgherald Worker answers. */
export async function fetchHealth(edge: URL): Promise<EdgeHealth> {
  const url = new URL("health", edge);
  const { status, body } = await get(url);
  if ((body as Partial<EdgeHealth> | undefined)?.service !== "pgherald") throw notOurs(url, status);
  return body as EdgeHealth;
}

/** Fails with `UNAUTHORIZED` for a wrong secret. */
export async function fetchStats(edge: URL, secret: Setting): Promise<EdgeStats> {
  const whose = `HERALD_BRIDGE_SECRET from ${secret.origin}`;
  // fetch's own refusal would quote the header.
  if (/[^ -~]/.test(secret.value)) {
    throw new HeraldError(
      "UNAUTHORIZED",
      `${whose} has characters that a header cannot carry. Use plain ASCII.`,
    );
  }
  const url = new URL("stats", edge);
  const { status, body } = await get(url, { authorization: `Bearer ${secret.value}` });
  if (status === 401) throw new HeraldError("UNAUTHORIZED", `The edge refused (401) the ${whose}.`);
  if (!(body as Partial<EdgeStats> | undefined)?.hub) throw notOurs(url, status);
  return body as EdgeStats;
}
