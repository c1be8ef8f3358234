// `pgherald bridge`: the daemon that carries messages from Postgres to the edge.
import { once } from "node:events";
import type { Command } from "commander";
import type { Bridge } from "../../bridge/options.ts";
import { abortable } from "../../core/async/time.ts";
import { HeraldError } from "../../core/errors.ts";
import { channelList, edgeOption, examples, urlOption } from "../input/arguments.ts";
import { type DatabaseOptions, requireBridgeSecret, requireDatabase } from "../input/settings.ts";
import { openLog } from "../output/service-log.ts";
import { addMetricsOptions, type MetricsOptions, serveMetrics } from "../serving/metrics-server.ts";
import { stopSignal } from "../serving/stopping.ts";

interface Options extends DatabaseOptions, MetricsOptions {
  edge: URL;
  channels: string[];
  durable?: boolean;
  name?: string;
  lazy?: boolean;
  json?: boolean;
}

export function addBridge(program: Command): void {
  const command = program
    .command("bridge")
    .summary("forward messages from Postgres to the Worker")
    .description(
      "Forward messages from Postgres to the Worker. It needs the Worker's HERALD_BRIDGE_SECRET. Run two for failover. " +
        "On SIGTERM it sends its queued messages and lets the other bridge take over. It logs one JSON object per line, or text on a terminal.",
    )
    .addOption(edgeOption("the Worker's URL").makeOptionMandatory())
    .requiredOption(
      "--channels <list>",
      "the only names and patterns that may leave the database",
      channelList,
    )
    .option("--durable", "forward messages from the durable log instead of NOTIFY")
    .option("--name <name>", "bridges with the same name elect one leader (default: derived from --edge)")
    .option("--lazy", "wait for a database or Worker that is not up yet");
  addMetricsOptions(command)
    .option("--json", "log JSON even on a terminal")
    .addOption(urlOption())
    .addHelpText(
      "after",
      examples(
        "pgherald bridge --edge http://localhost:8787 --channels orders",
        "pgherald bridge --edge https://example.workers.dev --channels 'orders,user.*' --durable --metrics-port 9464",
      ),
    )
    .action(run);
}

async function run(options: Options): Promise<void> {
  const { edge, channels, durable, name, lazy } = options;
  const log = openLog(options.json);
  const { target } = requireDatabase(options);
  const secret = requireBridgeSecret(edge);
  const signal = stopSignal();
  const { startBridge } = await import("../../bridge/bridge.ts");

  let bridge: Bridge | undefined;
  const server = await serveMetrics(options, log, () => bridge);
  try {
    const settings = { edge: edge.href, secret: secret.value, channels, durable, name, lazy };
    bridge = await abortable(startBridge(target, { ...settings, log }), signal);
    log({ level: "info", event: "started", message: `Bridging ${channels.join(", ")} to ${edge.href}` });
    if (!signal.aborted) await once(signal, "abort");
    log({
      level: "info",
      event: "stopping",
      message: `Got ${signal.reason}: sending the queued messages, then stopping.`,
    });
    await bridge.close();
  } catch (error) {
    // A bridge that has not started holds nothing to drain.
    if (signal.aborted && !bridge) process.exit();
    if (!(error instanceof HeraldError && error.code === "UNAUTHORIZED")) throw error;
    throw new HeraldError(error.code, `${error.message} This bridge took its secret from ${secret.origin}.`);
  } finally {
    server?.close();
  }
}
