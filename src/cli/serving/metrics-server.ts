// Serves `/metrics` and `/health` of a bridge or a gateway on a port of their own, with no secret.
import { createServer } from "node:http";
import type { Command } from "commander";
import { METRICS_HEADERS } from "../../gateway/http/metrics.ts";
import { wholeNumber } from "../input/arguments.ts";
import type { Log } from "../output/service-log.ts";
import { listenOn } from "./listening.ts";

export interface MetricsOptions {
  metricsPort?: number;
  metricsHost: string;
}

interface Service {
  health(): { readonly ok: boolean };
  metrics(): string | Promise<string>;
}

type Answer = [status: number, type: string, body: string];

export const addMetricsOptions = (command: Command): Command =>
  command
    .option("--metrics-port <port>", "serve /metrics and /health on this port", wholeNumber(0, 65_535))
    .option("--metrics-host <host>", "the address for /metrics and /health", "127.0.0.1");

async function answer(path: string | undefined, service: Service | undefined): Promise<Answer> {
  if (path === "/health") {
    const health = service?.health() ?? { ok: false, role: "starting" };
    return [health.ok ? 200 : 503, "application/json", `${JSON.stringify(health)}\n`];
  }
  if (path !== "/metrics") return [404, "text/plain", "Try /metrics or /health.\n"];
  if (!service) return [503, "text/plain", "pgherald is starting.\n"];
  return [200, METRICS_HEADERS["Content-Type"], await service.metrics()];
}

/**
 * Does nothing unless a port was asked for. `current` gives no service while it is starting: the port is taken first,
 * so that a busy one fails early.
 */
export async function serveMetrics(
  { metricsHost, metricsPort }: MetricsOptions,
  log: Log,
  current: () => Service | undefined,
): Promise<{ close(): void } | undefined> {
  if (metricsPort === undefined) return undefined;
  const server = createServer((request, response) => {
    answer(request.url?.split("?")[0], current()).then(
      ([status, type, body]) => response.writeHead(status, { "content-type": type }).end(body),
      () => response.writeHead(500).end(),
    );
  });
  const url = await listenOn(server, metricsHost, metricsPort, "metrics", "--metrics-port or --metrics-host");
  log({ level: "info", event: "serving", message: `Serving /metrics and /health at ${url}`, url });
  return { close: () => server.close().closeAllConnections() };
}
