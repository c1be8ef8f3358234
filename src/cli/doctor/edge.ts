// The doctor's checks of the edge: reaching it, the secret, and the bridge.
import { HeraldError, messageOf } from "../../core/errors.ts";
import { covers, parseTopic } from "../../core/topics.ts";
import type { HubStats } from "../../protocol/reports.ts";
import { fetchHealth, fetchStats } from "../edge-reports.ts";
import { Failure, UsageError } from "../failure.ts";
import { requireBridgeSecret } from "../settings.ts";
import { tableName, type Watch } from "../watches.ts";
import { shellWord } from "../wording.ts";
import type { Finding, Report } from "./finding.ts";

function checkBridge(
  edge: URL,
  { source, connected, durable, allowed }: HubStats,
  watches: Watch[],
): Finding {
  const check = "bridge";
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
  const message = `${feed}, and forwards ${allowed.join(", ") || "channels"} from ${durable ? "the log" : "NOTIFY"}.`;
  // A channel made from columns is taken as forwarded if any of its values could be.
  const grants = allowed.map(parseTopic);
  const isForwarded = ({ channel }: Watch): boolean => {
    const topic = parseTopic(channel.replace(/[^.]*\{[^}]*\}[^.]*/g, "*"));
    return grants.some((grant) => covers(grant, topic) || covers(topic, grant));
  };
  if (connected && watches.length && !watches.some(isForwarded)) {
    const channels = watches.map((watch) => watch.channel).join(", ");
    const fix = "If browsers need those, add them to the bridge's --channels.";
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
    message: `${message} It cannot hear ${unheard.map(tableName).join(", ")}, watched in the other mode.`,
    fix: "If browsers need those, give --durable to both the watch and the bridge, or to neither.",
  };
}

const SAME_SECRET =
  "Give HERALD_BRIDGE_SECRET one value here and on the Worker (`wrangler secret put`, or .dev.vars locally).";

function explain(error: unknown): Finding {
  const fault = { status: "fail", message: messageOf(error) } as const;
  if (error instanceof UsageError || (error instanceof HeraldError && error.code !== "CONNECTION_FAILED")) {
    return { check: "secret", ...fault, fix: SAME_SECRET };
  }
  const fix =
    error instanceof Failure
      ? "Mend the Worker's settings and bindings. Its log says more: run `wrangler tail`, or see `wrangler dev`."
      : "Check the URL, and that the Worker is deployed or `wrangler dev` is running.";
  return { check: "edge", ...fault, fix };
}

/** Gives the Hub's state if messages can flow to it. */
export async function checkEdge(edge: URL, watches: Watch[], report: Report): Promise<HubStats | undefined> {
  try {
    // A Worker that is not ok says why only to a holder of the secret.
    if ((await fetchHealth(edge)).ok) {
      report({ check: "edge", status: "ok", message: `A pgherald Worker answers at ${edge.href}` });
    }
    const secret = requireBridgeSecret(edge);
    const { hub } = await fetchStats(edge, secret);
    report({ check: "secret", status: "ok", message: `The Worker takes the secret from ${secret.origin}.` });
    const bridge = checkBridge(edge, hub, watches);
    report(bridge);
    return bridge.status === "fail" ? undefined : hub;
  } catch (error) {
    report(explain(error));
    return undefined;
  }
}
