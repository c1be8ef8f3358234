// The doctor's checks of a Worker or a gateway in Node: reaching it, the secret, and what feeds it.
import { HeraldError, messageOf } from "../../core/errors.ts";
import { covers, parseTopic, RECHECK_CHANNEL } from "../../core/topics.ts";
import type { EdgeHealth, HubStats } from "../../protocol/reports.ts";
import { fetchHealth, fetchServerStats, fetchStats, NO_SERVER_STATS } from "../edge/reports.ts";
import { Failure, UsageError } from "../failure.ts";
import { requireBridgeSecret } from "../input/settings.ts";
import { shellWord } from "../output/wording.ts";
import type { Finding, Report } from "./finding.ts";

/** A watch or a live query, as far as a gateway's settings concern it. */
export interface ChannelSource {
  readonly label: string;
  readonly channel: string;
  readonly durable: boolean;
}

/** Names the channels that the user chose, without pgherald's own. */
const describeChannels = (allowed: readonly string[]): string =>
  allowed.includes(">")
    ? "all channels"
    : allowed.filter((name) => name !== RECHECK_CHANNEL).join(", ") || "channels";

function checkBridge(
  edge: URL,
  { source, connected, unreachable, problem, durable, allowed }: HubStats,
  watches: ChannelSource[],
): Finding {
  const check = "bridge";
  if (unreachable) {
    const fix = "See the Worker's log with `wrangler tail`. If the Hub is overloaded, raise HERALD_CELLS.";
    return { check, status: "fail", message: "The Hub does not answer.", fix };
  }
  if (problem && !connected) {
    const fix =
      "Check HERALD_DATABASE_URL and HERALD_DURABLE on the Worker, and that Postgres can be reached from it.";
    return { check, status: "fail", message: `The Hub cannot listen to Postgres: ${problem}`, fix };
  }
  if (source === "bridge" && !connected) {
    const message = "No bridge is attached, so nothing reaches the edge and subscriptions wait.";
    return {
      check,
      status: "fail",
      message,
      fix: `Run: pgherald bridge --edge ${shellWord(edge.href)} --channels <list>`,
    };
  }
  const feed = source === "bridge" ? "A bridge is attached" : "The Hub listens to Postgres itself";
  const message = `${feed}, and forwards ${describeChannels(allowed)} from ${durable ? "the log" : "NOTIFY"}.`;
  return checkWatches(check, message, { durable, allowed, connected }, watches);
}

/** Warns if the `bridge` or the `gateway` cannot hear the watched tables. `message` says what it does. */
function checkWatches(
  check: "bridge" | "gateway",
  message: string,
  { durable, allowed, connected }: Pick<HubStats, "durable" | "allowed" | "connected">,
  watches: ChannelSource[],
): Finding {
  // A channel made from columns is taken as forwarded if any of its values could be.
  const grants = allowed.map(parseTopic);
  const isForwarded = ({ channel }: ChannelSource): boolean => {
    const topic = parseTopic(channel.replace(/[^.]*\{[^}]*\}[^.]*/g, "*"));
    return grants.some((grant) => covers(grant, topic) || covers(topic, grant));
  };
  if (connected && watches.length && !watches.some(isForwarded)) {
    const channels = watches.map((watch) => watch.channel).join(", ");
    const fix = `If browsers need those, add them to the ${check}'s --channels.`;
    return {
      check,
      status: "warn",
      message: `${message} The watched tables use other channels: ${channels}.`,
      fix,
    };
  }
  const unheard = watches.filter((watch) => isForwarded(watch) && watch.durable !== durable);
  if (!unheard.length) return { check, status: "ok", message };
  return {
    check,
    status: "warn",
    message: `${message} It cannot hear ${unheard.map(({ label }) => label).join(", ")}, watched in the other mode.`,
    fix: `If browsers need those, give --durable to both the watch and the ${check}, or to neither.`,
  };
}

/** Gives the gateway's mode if messages can flow to it. */
async function checkNodeGateway(
  edge: URL,
  { ok, durable = false }: EdgeHealth,
  watches: ChannelSource[],
  report: Report,
): Promise<{ durable: boolean } | undefined> {
  report({ check: "edge", status: "ok", message: `A pgherald gateway in Node answers at ${edge.href}` });
  const stats = await fetchServerStats(edge);
  if (!stats) report({ check: "secret", status: "skip", message: NO_SERVER_STATS });
  if (!ok) {
    const fix = "See the gateway's log, and check the database URL that it was given.";
    report({ check: "gateway", status: "fail", message: "The gateway is not connected to Postgres.", fix });
    return undefined;
  }
  const message = `The gateway serves ${describeChannels(stats?.allowed ?? [])} from ${durable ? "the log" : "NOTIFY"}.`;
  report(
    checkWatches("gateway", message, { durable, allowed: stats?.allowed ?? [">"], connected: true }, watches),
  );
  return { durable };
}

/** Makes one finding of those that are alike, and names its cells. `findings` has one for each cell, in order. */
function byCell(findings: Finding[]): Finding[] {
  return [...new Map(findings.map((finding) => [finding.message, finding])).values()].map((finding) => {
    const cells = findings.flatMap(({ message }, cell) => (message === finding.message ? [cell] : []));
    return {
      ...finding,
      message: `${cells.length > 1 ? "Cells" : "Cell"} ${cells.join(", ")}: ${finding.message}`,
    };
  });
}

const SAME_SECRET =
  "Set HERALD_BRIDGE_SECRET to the same value here and on the Worker (`wrangler secret put`, or .dev.vars locally).";

function explain(error: unknown): Finding {
  const fault = { status: "fail", message: messageOf(error) } as const;
  if (error instanceof UsageError || (error instanceof HeraldError && error.code !== "CONNECTION_FAILED")) {
    return { check: "secret", ...fault, fix: SAME_SECRET };
  }
  const fix =
    error instanceof Failure
      ? "Fix the Worker's settings and bindings. Its log says more: run `wrangler tail`, or see `wrangler dev`."
      : "Check the URL, and that the Worker is deployed, or that `pgherald dev` or your gateway is running. A proxy in front of it must pass on /health, /stats and /stats/sessions.";
  return { check: "edge", ...fault, fix };
}

/** Gives the host's mode if messages can flow to it. */
export async function checkEdge(
  edge: URL,
  watches: ChannelSource[],
  report: Report,
): Promise<{ durable: boolean } | undefined> {
  try {
    const health = await fetchHealth(edge);
    if (health.host === "node") return await checkNodeGateway(edge, health, watches, report);
    // A Worker that is not ok says why only to a holder of the secret.
    if (health.ok) {
      report({ check: "edge", status: "ok", message: `A pgherald Worker answers at ${edge.href}` });
    }
    const secret = requireBridgeSecret(edge);
    const { hub, cells = [hub] } = await fetchStats(edge, secret);
    report({
      check: "secret",
      status: "ok",
      message: `The Worker accepts the secret from ${secret.origin}.`,
    });
    const findings = cells.map((each) => checkBridge(edge, each, watches));
    for (const finding of findings.length > 1 ? byCell(findings) : findings) report(finding);
    return findings.some(({ status }) => status === "fail") ? undefined : hub;
  } catch (error) {
    report(explain(error));
    return undefined;
  }
}
