// Serves a bridge's `/metrics` and `/health` over HTTP.
import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import type { Bridge } from "../bridge/options.ts";
import { messageOf } from "../core/errors.ts";
import { Failure } from "./failure.ts";

type Answer = [status: number, type: string, body: string];

async function answer(path: string | undefined, bridge: Bridge | undefined): Promise<Answer> {
  if (path === "/health") {
    const health = bridge?.health() ?? { ok: false, role: "starting" };
    return [health.ok ? 200 : 503, "application/json", `${JSON.stringify(health)}\n`];
  }
  if (path !== "/metrics") return [404, "text/plain", "Try /metrics or /health.\n"];
  if (!bridge) return [503, "text/plain", "The bridge is starting.\n"];
  return [200, "text/plain; version=0.0.4; charset=utf-8", await bridge.metrics()];
}

/** `current` gives no bridge while it is starting: the port is taken first, so that a busy one fails early. */
export async function serveMetrics(
  host: string,
  port: number,
  current: () => Bridge | undefined,
): Promise<{ url: string; close(): void }> {
  const server = createServer((request, response) => {
    answer(request.url?.split("?")[0], current()).then(
      ([status, type, body]) => response.writeHead(status, { "content-type": type }).end(body),
      () => response.writeHead(500).end(),
    );
  });
  await once(server.listen(port, host), "listening").catch((error: unknown) => {
    throw new Failure(
      `Cannot serve metrics: ${messageOf(error)}. Choose another --metrics-port or --metrics-host.`,
    );
  });
  return {
    url: `http://${host.includes(":") ? `[${host}]` : host}:${(server.address() as AddressInfo).port}`,
    close: () => server.close().closeAllConnections(),
  };
}
