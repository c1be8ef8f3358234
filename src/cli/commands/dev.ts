// `pgherald dev`: `wrangler dev` and the bridge, with one log and one Ctrl-C.
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import type { Command } from "commander";
import type { Bridge } from "../../bridge/options.ts";
import { abortable, sleep } from "../../core/async/time.ts";
import { normalBasePath } from "../../gateway/http/routing.ts";
import { readDurable } from "../../gateway/settings.ts";
import { settingsReader } from "../../gateway/settings-reader.ts";
import { fetchHealth } from "../edge/reports.ts";
import { Failure, UsageError } from "../failure.ts";
import { channelList, examples, urlOption, wholeNumber } from "../input/arguments.ts";
import { type DatabaseOptions, localWorkerSettings, requireDatabase } from "../input/settings.ts";
import { type Log, openLog } from "../output/service-log.ts";
import { listenOn } from "../serving/listening.ts";
import { stopSignal } from "../serving/stopping.ts";
import { findWrangler, findWranglerConfig, startWrangler } from "../serving/wrangler.ts";

interface Options extends DatabaseOptions {
  port: number;
  channels?: string[];
  durable?: boolean;
  basePath?: string;
  json?: boolean;
}

const HOST = "127.0.0.1";
const POLL_MS = 200;
/** The Worker hears the same Ctrl-C, so it may never acknowledge what the bridge still holds. */
const DRAIN_MS = 200;

export function addDev(program: Command): void {
  program
    .command("dev")
    .summary("run the Worker and the bridge on this machine")
    .description(
      "Run this project's `wrangler dev` and the bridge that forwards messages to it. Ctrl-C stops both. The bridge reads " +
        "its secret from the Worker's .dev.vars.",
    )
    .argument("[wrangler-arguments...]", "arguments for `wrangler dev`; put -- before them")
    .option("--port <port>", "the Worker's port on 127.0.0.1", wholeNumber(0, 65_535), 8787)
    .option("--channels <list>", "the only channels that may leave the database (default: all)", channelList)
    .option("--durable", "forward the durable log instead of NOTIFY (default: HERALD_DURABLE in .dev.vars)")
    .option("--base-path <path>", "the path under which the Worker has pgherald's routes")
    .option("--json", "log JSON even on a terminal")
    .addOption(urlOption())
    .addHelpText("after", examples("pgherald dev", "pgherald dev --durable --port 8080 -- --live-reload"))
    .action(dev);
}

/** Fails if the port is taken, since the bridge would otherwise send its secret to whatever is there. */
async function freeOrigin(port: number): Promise<URL> {
  const server = createServer();
  const origin = await listenOn(server, HOST, port, "the Worker", "--port");
  await once(server.close(), "close");
  return new URL(origin);
}

/** Resolves once the Worker answers. Until then wrangler's own output says what is wrong with it. */
async function untilAnswering(edge: URL, signal: AbortSignal): Promise<void> {
  while (
    !(
      await abortable(
        fetchHealth(edge).catch(() => undefined),
        signal,
      )
    )?.ok
  )
    await sleep(POLL_MS, signal);
}

/** What the bridge needs, or nothing in direct mode, where the Worker listens to Postgres itself. */
function planBridge(options: Options) {
  const reader = settingsReader(localWorkerSettings());
  if (reader.text("HERALD_DATABASE_URL")) return undefined;
  const secret = reader.text("HERALD_BRIDGE_SECRET");
  if (!secret) {
    throw new UsageError(
      "The local Worker has no HERALD_BRIDGE_SECRET. Add one to .dev.vars, or run `pgherald init`.",
    );
  }
  const { target } = requireDatabase(options);
  return {
    target,
    secret,
    channels: options.channels ?? [">"],
    durable: options.durable ?? readDurable(reader),
  };
}

async function dev(wranglerArguments: string[], options: Options): Promise<void> {
  const script = findWrangler(".");
  if (!script)
    throw new UsageError("wrangler is not installed in this project. Run: npm install --save-dev wrangler");
  const plan = planBridge(options);
  const origin = await freeOrigin(options.port);
  const edge = new URL(`${normalBasePath(options.basePath)}/`, origin);
  const log = openLog(options.json);
  const interrupted = stopSignal();
  const ending = new AbortController();
  const { signal } = ending;
  interrupted.addEventListener("abort", () => ending.abort());
  const logBridge: Log = (entry) => signal.aborted || log({ ...entry, source: "bridge" });

  const wrangler = startWrangler(
    script,
    ["--ip", HOST, "--port", origin.port || "80", ...wranglerArguments],
    log,
  );
  // Wrangler may have its configuration from an argument or a parent folder, so a missing file is only a hint.
  const hint = findWranglerConfig(".")
    ? ""
    : " This folder has no Worker. To add one, run `pgherald init --host cloudflare`.";
  void wrangler.ended.then((how) =>
    ending.abort(new Failure(`wrangler dev ended (${how}). Its output is above.${hint}`)),
  );
  let starting: Promise<Bridge> | undefined;
  try {
    await untilAnswering(edge, signal);
    if (plan) {
      const { startBridge } = await import("../../bridge/bridge.ts");
      // Two developers may share a database, and neither's bridge must stand by for the other's.
      const name = `dev-${randomUUID()}`;
      const { target, ...settings } = plan;
      starting = startBridge(target, {
        ...settings,
        edge: edge.href,
        name,
        drainTimeoutMs: DRAIN_MS,
        log: logBridge,
      });
      await abortable(starting, signal);
    }
    log({
      level: "info",
      event: "started",
      message: `Ready at ${origin.href} (Ctrl-C stops it).`,
      url: origin.origin,
    });
    await abortable(new Promise(() => {}), signal);
  } catch (error) {
    if (!interrupted.aborted) throw error;
  } finally {
    ending.abort();
    await Promise.all([
      starting?.then(
        (bridge) => bridge.close(),
        () => {},
      ),
      wrangler.stop(),
    ]);
  }
}
