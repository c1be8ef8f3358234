// `npm start`: runs Postgres, the Worker, the bridge and the page on loopback, until it is interrupted.
import { randomBytes } from "node:crypto";
import pg from "pg";
import { freePort } from "../../dev/ports.ts";
import { startPostgres } from "../../dev/postgres.ts";
import { startWorker } from "../../dev/worker.ts";
import { abortable, settlesWithin } from "../../src/core/async/time.ts";
import { messageOf } from "../../src/core/errors.ts";
import { startBridge } from "../../src/index.ts";
import { createRoutes } from "./api.ts";
import { prepareDatabase } from "./database.ts";
import { startServer } from "./server.ts";

/** The database avoids 5432, so that it never takes the port of one that is only restarting. */
const USUAL_PORTS = { page: 3000, edge: 8787, database: 15432 };
const CHANNELS = "orders,orders.total";
const SAMPLE = "insert into orders (item) values ('tea')";
const STOP_TIMEOUT_MS = 5000;

/** Aborts at Ctrl-C, at `kill`, when the terminal closes, and when npm is gone without having passed one on. */
function whenInterrupted(): AbortSignal {
  const interruption = new AbortController();
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => interruption.abort());
  const parent = process.ppid;
  if (process.env.npm_lifecycle_event)
    setInterval(() => process.ppid !== parent && interruption.abort(), 200);
  return interruption.signal;
}

/** The user's own database, if there is one. */
function ownDatabase(): URL | undefined {
  const text = process.env.DATABASE_URL?.trim().replace(/^(["'])(.*)\1$/, "$2");
  if (!text) return undefined;
  const url = URL.parse(text.replace(/^postgresql:/, "postgres:"));
  if (url?.protocol === "postgres:") return url;
  throw new Error(
    "DATABASE_URL must look like postgres://user:password@host:5432/name. Fix it, or unset it.",
  );
}

function withoutPassword(url: URL): string {
  const shown = Object.assign(new URL(url), { password: "" });
  for (const name of ["password", "sslpassword"]) shown.searchParams.delete(name);
  return shown.href;
}

/** Starts a server on its usual port, or on another if that is busy, even if it was taken only a moment ago. */
async function onFreePort<Server>(usual: number, listen: (port: number) => Promise<Server>): Promise<Server> {
  return listen(await freePort(usual)).catch(async (error) => {
    if (!/address already in use/i.test(messageOf(error))) throw error;
    return listen(await freePort());
  });
}

/** Starts each part and puts its end on `stack`. Resolves with the lines to print. */
async function start(stack: AsyncDisposableStack, interrupted: AbortSignal): Promise<string[]> {
  const own = ownDatabase();
  const cluster = own ? undefined : await onFreePort(USUAL_PORTS.database, (port) => startPostgres({ port }));
  if (cluster) stack.defer(cluster.destroy);
  const database = own ?? new URL(cluster?.url ?? "");
  const pool = new pg.Pool({ connectionString: database.href, max: 4, connectionTimeoutMillis: 10_000 });
  // The pool replaces an idle connection that breaks.
  pool.on("error", () => {});
  stack.defer(() => pool.end());
  await abortable(prepareDatabase(pool), interrupted).catch((cause) => {
    throw new Error(`Cannot use ${withoutPassword(database)}: ${messageOf(cause)}`);
  });

  const secret = randomBytes(32).toString("base64url");
  const vars = { HERALD_BRIDGE_SECRET: secret, HERALD_PUBLIC_CHANNELS: CHANNELS, HERALD_ROOMS: "orders" };
  const worker = await onFreePort(USUAL_PORTS.edge, (port) => startWorker({ port, vars }));
  stack.defer(worker.destroy);

  // By this name the page's button finds the bridge's backend, and nobody else's.
  const bridgeName = `pgherald orders example ${randomBytes(4).toString("hex")}`;
  const bridgeDatabase = new URL(database);
  bridgeDatabase.searchParams.set("application_name", bridgeName);
  const bridging = startBridge(bridgeDatabase.href, {
    edge: worker.url,
    secret,
    channels: CHANNELS,
    durable: true,
    name: bridgeName,
    // Slower than the default, so that people can watch the recovery.
    minBackoffMs: 1500,
    drainTimeoutMs: 0,
    log({ level, message }) {
      // Ctrl-C may reach Postgres a moment before it reaches this process, and then the loss is no news.
      if (level !== "info") setTimeout(() => interrupted.aborted || console.error(`Bridge: ${message}`), 250);
    },
  });
  stack.use(await abortable(bridging, interrupted));

  const routes = createRoutes(pool, bridgeName);
  const page = await onFreePort(USUAL_PORTS.page, (port) => startServer(port, worker.wsUrl, routes));
  stack.defer(page.close);
  return [
    `Page: ${page.url}`,
    `Edge: ${worker.wsUrl}`,
    `Database: ${own ? withoutPassword(own) : database}`,
    "",
    "Open the page, then add an order from another terminal:",
    `  psql ${own ? '"$DATABASE_URL"' : database} -c "${SAMPLE}"`,
    "",
    own
      ? "Ctrl-C stops it. The table orders and the schema herald stay."
      : "Ctrl-C stops it and deletes its data.",
  ];
}

const interrupted = whenInterrupted();
const stack = new AsyncDisposableStack();
try {
  const lines = await start(stack, interrupted);
  interrupted.throwIfAborted();
  console.log(lines.join("\n"));
  await abortable(new Promise(() => {}), interrupted);
} catch (error) {
  if (!interrupted.aborted) {
    console.error(messageOf(error));
    process.exitCode = 1;
  }
}
// Should a part hang, exiting still kills Postgres and workerd and removes their files.
await settlesWithin(stack.disposeAsync(), STOP_TIMEOUT_MS);
process.exit();
