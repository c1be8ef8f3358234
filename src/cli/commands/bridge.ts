// `pgherald bridge`: the daemon that carries messages from Postgres to the edge.
import { once } from "node:events";
import type { Command } from "commander";
import type { Bridge, BridgeLogEntry } from "../../bridge/options.ts";
import { HeraldError } from "../../core/errors.ts";
import { abortable } from "../../core/time.ts";
import { channelList, edgeOption, examples, urlOption, wholeNumber } from "../arguments.ts";
import { serveMetrics } from "../metrics-server.ts";
import { type DatabaseOptions, requireBridgeSecret, requireDatabase } from "../settings.ts";
import { stopSignal } from "../stopping.ts";
import { paint, print, safe, toJson } from "../terminal.ts";

interface Options extends DatabaseOptions {
  edge: URL;
  channels: string[];
  durable?: boolean;
  name?: string;
  lazy?: boolean;
  metricsPort?: number;
  metricsHost: string;
  json?: boolean;
}

export function addBridge(program: Command): void {
  program
    .command("bridge")
    .summary("carry messages from Postgres to the Worker")
    .description(
      "Carry messages from Postgres to the Worker, whose HERALD_BRIDGE_SECRET it needs. Run two for failover. " +
        "On SIGTERM it sends what it holds and hands over. It logs one JSON object a line, or text on a terminal.",
    )
    .addOption(edgeOption("the Worker's URL").makeOptionMandatory())
    .requiredOption(
      "--channels <list>",
      "the only names and patterns that may leave the database",
      channelList,
    )
    .option("--durable", "forward the log in place of NOTIFY")
    .option("--name <name>", "bridges of one name elect one leader (default: from --edge)")
    .option("--lazy", "wait for a database or Worker that is not up yet")
    .option("--metrics-port <port>", "serve /metrics and /health", wholeNumber(0, 65_535))
    .option("--metrics-host <host>", "the address to serve them on", "127.0.0.1")
    .option("--json", "log JSON on a terminal too")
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

type Entry = BridgeLogEntry & { readonly url?: string };

function logJson(entry: Entry): void {
  print(toJson({ time: new Date(), ...entry }));
}

function logText({ level, message }: Entry): void {
  const style = ({ info: "green", warn: "yellow", error: "red" } as const)[level];
  print(
    `${paint("dim", new Date().toTimeString().slice(0, 8))}  ${paint(style, level.padEnd(5))}  ${safe(message)}`,
  );
}

async function run(options: Options): Promise<void> {
  const { edge, channels, durable, name, lazy, metricsPort, metricsHost } = options;
  const log = options.json || !process.stdout.isTTY ? logJson : logText;
  const { target } = requireDatabase(options);
  const secret = requireBridgeSecret(edge);
  const signal = stopSignal();
  // Losing the reader of the log is no reason to stop carrying messages.
  process.stdout.removeAllListeners("error").on("error", () => {});
  const { startBridge } = await import("../../bridge/bridge.ts");

  let bridge: Bridge | undefined;
  const server =
    metricsPort === undefined ? undefined : await serveMetrics(metricsHost, metricsPort, () => bridge);
  if (server)
    log({
      level: "info",
      event: "serving",
      message: `Serving /metrics and /health at ${server.url}`,
      url: server.url,
    });
  try {
    const settings = { edge: edge.href, secret: secret.value, channels, durable, name, lazy };
    bridge = await abortable(startBridge(target, { ...settings, log }), signal);
    log({ level: "info", event: "started", message: `Bridging ${channels.join(", ")} to ${edge.href}` });
    if (!signal.aborted) await once(signal, "abort");
    log({ level: "info", event: "stopping", message: `Got ${signal.reason}: draining, then handing over.` });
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
