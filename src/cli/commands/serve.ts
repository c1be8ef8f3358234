// `pgherald serve`: the gateway for browsers, alone in a Node process.
import { once } from "node:events";
import { createServer, type RequestListener } from "node:http";
import type { Command } from "commander";
import { abortable, settlesWithin } from "../../core/async/time.ts";
import { HeraldError, messageOf } from "../../core/errors.ts";
import { topicText } from "../../core/topics.ts";
import { normalBasePath } from "../../gateway/http/routing.ts";
import { readDurable } from "../../gateway/settings.ts";
import { settingsReader } from "../../gateway/settings-reader.ts";
import type { Gateway, HostOptions } from "../../server/options.ts";
import { readServerSettings, type ServerSettings } from "../../server/settings.ts";
import { channelList, examples, urlOption, wholeNumber } from "../input/arguments.ts";
import {
  type DatabaseOptions,
  findDatabase,
  findSetting,
  isLoopback,
  requireDatabase,
} from "../input/settings.ts";
import { type Log, openLog } from "../output/service-log.ts";
import { listenOn } from "../serving/listening.ts";
import { addMetricsOptions, type MetricsOptions, serveMetrics } from "../serving/metrics-server.ts";
import { servePage } from "../serving/page-server.ts";
import { stopSignal } from "../serving/stopping.ts";

interface Options extends DatabaseOptions, MetricsOptions {
  port: number;
  host: string;
  public?: string[];
  channels?: string[];
  rooms?: string[];
  durable?: boolean;
  basePath?: string;
  page?: string;
  lazy?: boolean;
  json?: boolean;
}

/** How long a stop waits for the last responses to be read. */
const LAST_RESPONSES_MS = 1_000;

export function addServe(program: Command): void {
  const command = program
    .command("serve")
    .summary("run the gateway for browsers in Node")
    .description(
      "Run the gateway, which serves channels to browsers at /ws and /events. It needs no Cloudflare. It reads HERALD_* " +
        "settings from the environment and .env, and also from .dev.vars if --host is this machine only. On SIGTERM it tells its " +
        "clients to resume elsewhere. It logs one JSON object per line, or text on a terminal.",
    )
    .option("--port <port>", "the port to listen on", wholeNumber(0, 65_535), 8787)
    .option("--host <host>", "the address to listen on; 0.0.0.0 lets other machines in", "127.0.0.1")
    .option(
      "--public <list>",
      "the channels that need no token (default: HERALD_PUBLIC_CHANNELS)",
      channelList,
    )
    .option("--channels <list>", "the only channels that may leave the database (default: all)", channelList)
    .option("--rooms <list>", "the channels that are also rooms (default: HERALD_ROOMS)", channelList)
    .option("--durable", "serve the durable log instead of NOTIFY (default: HERALD_DURABLE)")
    .option("--base-path <path>", "put the routes under this path")
    .option("--page <file>", "also serve this HTML file at /, and the client at /pgherald.js")
    .option("--lazy", "wait for a database that is not up yet");
  addMetricsOptions(command)
    .option("--json", "log JSON even on a terminal")
    .addOption(urlOption())
    .addHelpText(
      "after",
      examples(
        "pgherald serve --public news",
        "pgherald serve --durable --host 0.0.0.0 --port 8080 --metrics-port 9464",
      ),
    )
    .action(serve);
}

/** The settings by name: a flag's value, or else what the environment or a file has. */
function settingValues(options: Options): Record<string, unknown> {
  const flags: Record<string, unknown> = {
    HERALD_PUBLIC_CHANNELS: options.public,
    HERALD_DATABASE_CHANNELS: options.channels,
    HERALD_ROOMS: options.rooms,
    HERALD_DURABLE: options.durable,
  };
  // `.dev.vars` opens channels for trying things out, which must not reach other machines by accident.
  const local = isLoopback({ hostname: options.host });
  return new Proxy(flags, { get: (_, name: string) => flags[name] ?? findSetting(name, { local })?.value });
}

function listenersOf(log: Log): HostOptions {
  const codeOf = (error: unknown): string | undefined =>
    error instanceof HeraldError ? error.code : undefined;
  return {
    onError: (error) =>
      log({ level: "error", event: "error", message: messageOf(error), code: codeOf(error) }),
    onStatus(status) {
      if (status.state !== "disconnected")
        log({ level: "info", event: status.state, message: "Postgres is connected." });
      else
        log({ level: "warn", event: status.state, message: `Postgres was lost: ${messageOf(status.error)}` });
    },
  };
}

function describeAccess({ publicChannels, jwtSecret, jwksUrl }: ServerSettings): string {
  const open = publicChannels.map(topicText).join(", ");
  if (jwtSecret || jwksUrl)
    return open ? `Public channels: ${open}. Others need a token.` : "Every channel needs a token.";
  return open
    ? `Public channels: ${open}.`
    : "Nobody can listen yet: pass --public, or set HERALD_JWT_SECRET or HERALD_JWKS_URL.";
}

async function serve(options: Options): Promise<void> {
  const values = settingValues(options);
  const settings = readServerSettings(values);
  const durable = readDurable(settingsReader(values));
  const url = findDatabase(options) ? options.url : (values.HERALD_DATABASE_URL as string | undefined);
  const { target } = requireDatabase({ url });
  const basePath = normalBasePath(options.basePath);
  const log = openLog(options.json);
  const signal = stopSignal();
  const { startGateway } = await import("../../server/gateway.ts");

  let gateway: Gateway | undefined;
  const routes: RequestListener = (request, response) => gateway?.middleware(request, response);
  const server = createServer(
    options.page === undefined ? routes : await servePage(options.page, basePath, routes),
  );
  const metrics = await serveMetrics(options, log, () => {
    const started = gateway;
    return started && { health: () => ({ ok: started.stats().connected }), metrics: started.metrics };
  });
  try {
    const starting = startGateway(target, settings, {
      ...listenersOf(log),
      durable,
      basePath,
      lazy: options.lazy,
    });
    gateway = await abortable(starting, signal);
    gateway.attach(server);
    const origin = await listenOn(server, options.host, options.port, "clients", "--port or --host");
    const where = `${options.page === undefined ? "" : `the page at ${origin}/ and `}clients at ${origin}${basePath}/ws`;
    const message = `Serving ${where}, from ${durable ? "the log" : "NOTIFY"}. ${describeAccess(settings)}`;
    log({ level: "info", event: "started", message, url: origin + basePath });
    if (!signal.aborted) await once(signal, "abort");
    log({
      level: "info",
      event: "stopping",
      message: `Got ${signal.reason}: telling clients to resume elsewhere.`,
    });
  } catch (error) {
    // A gateway that has not started has no clients to tell.
    if (signal.aborted && !gateway) process.exit();
    throw error;
  } finally {
    metrics?.close();
    const closed = new Promise((resolve) => server.close(resolve));
    await gateway?.close();
    if (!(await settlesWithin(closed, LAST_RESPONSES_MS))) server.closeAllConnections();
  }
}
