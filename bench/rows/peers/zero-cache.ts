// Runs zero-cache with one sync worker, and the endpoint that it asks for queries.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { json } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import type { AnyQuery, Schema } from "@rocicorp/zero";
import { handleQueryRequest } from "@rocicorp/zero/server";
import { freePort } from "../../../dev/ports.ts";
import { serve } from "../../part.ts";

const CLI = fileURLToPath(new URL("../../node_modules/@rocicorp/zero/out/zero/src/cli.js", import.meta.url));

/** `queryOf` gives the query for a shop. */
export function serveZero(schema: Schema, queryOf: (shop: number) => AnyQuery): void {
  const endpoint = createServer(async (request, response) => {
    const answer = await handleQueryRequest({
      handler: (_name, args) => queryOf(args as number),
      schema,
      userID: null,
      query: {},
      body: (await json(request)) as never,
      logLevel: "error",
    });
    response.setHeader("content-type", "application/json").end(JSON.stringify(answer));
  });

  serve({
    async start(databaseUrl: string): Promise<string> {
      await once(endpoint.listen(0, "127.0.0.1"), "listening");
      const folder = mkdtempSync(join(tmpdir(), "pgherald-zero-"));
      const [port, streamerPort] = [await freePort(), await freePort()];
      const cache = spawn(
        process.execPath,
        [`--import=${new URL("loopback-only.ts", import.meta.url)}`, CLI],
        {
          cwd: folder,
          stdio: ["ignore", "ignore", "inherit"],
          // It inherits no variables, so that none can turn on an exporter or a look-up of cloud metadata.
          env: {
            DO_NOT_TRACK: "1",
            ZERO_ENABLE_TELEMETRY: "false",
            ZERO_UPSTREAM_DB: databaseUrl,
            ZERO_QUERY_URL: `http://127.0.0.1:${(endpoint.address() as AddressInfo).port}/`,
            ZERO_PORT: `${port}`,
            ZERO_CHANGE_STREAMER_PORT: `${streamerPort}`,
            ZERO_CHANGE_STREAMER_ADDRESS: `127.0.0.1:${streamerPort}`,
            ZERO_NUM_SYNC_WORKERS: "1",
            ZERO_ADMIN_PASSWORD: crypto.randomUUID(),
            ZERO_LOG_LEVEL: "error",
            NODE_ENV: "production",
          },
        },
      );
      process.on("exit", () => {
        cache.kill("SIGQUIT");
        rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
      });
      const url = `http://127.0.0.1:${port}`;
      while (!(await fetch(url).catch(() => undefined))?.ok) {
        if (cache.exitCode !== null) throw new Error(`zero-cache ended with ${cache.exitCode}.`);
        await sleep(200);
      }
      return url;
    },
  });
}
