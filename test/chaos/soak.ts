// `npm run soak`: holds a steady load while clients come and go, and exits with 1 unless memory and disk level off.
import { execFileSync } from "node:child_process";
import { Command } from "commander";
import { freePort } from "../../dev/ports.ts";
import { startWorker } from "../../dev/worker.ts";
import { CHECKOUT } from "../../scripts/releases/release.ts";
import { sleep } from "../../src/core/async/time.ts";
import { install } from "../../src/index.ts";
import { wholeNumber } from "./arguments.ts";
import { Database } from "./database.ts";
import { growth, levelsOff } from "./growth.ts";
import { Journal } from "./journal.ts";
import { Program } from "./program.ts";
import { SteadyLoad } from "./steady-load.ts";
import { SECRET } from "./tokens.ts";

const SAMPLES = 60;
const SAMPLES_A_LINE = 4;
const MB = 1024 * 1024;

const options = new Command("npm run soak --")
  .description("Holds a steady load while clients come and go, and checks that memory and the log level off.")
  .option(
    "--minutes <count>",
    "how long to run; a few are too short for memory to settle",
    wholeNumber(1),
    20,
  )
  .option("--clients <count>", "how many are connected at once, half to each gateway", wholeNumber(2), 200)
  .option("--rate <count>", "messages a second", wholeNumber(20), 500)
  .exitOverride(({ exitCode }) => process.exit(exitCode && 2))
  .parse()
  .opts<{ minutes: number; clients: number; rate: number }>();

const durationMs = options.minutes * 60_000;
/** Every store keeps things for a time that the run passes many times over, so that each can reach its steady size. */
const keepMs = Math.min(durationMs / 10, 60_000);

const residentBytes = (pid: number | undefined): number =>
  1024 * Number(execFileSync("ps", ["-o", "rss=", "-p", String(pid)], { encoding: "utf8" }));

async function startParts(stack: AsyncDisposableStack, journal: Journal) {
  const database = await Database.start(stack);
  const { url } = database.cluster;
  await install(url);
  await database.query(`update herald.settings set retention = '${keepMs} milliseconds'`);
  // A table grows for good by what is written while one vacuum is late, so that must be a small part of what it keeps.
  await database.query(`alter system set autovacuum_naptime = '${Math.ceil(keepMs / 60_000)}s'`);
  await database.query("select pg_reload_conf()");
  const worker = await startWorker({
    vars: {
      HERALD_BRIDGE_SECRET: SECRET,
      HERALD_JWT_SECRET: SECRET,
      HERALD_PUBLIC_CHANNELS: "news",
      HERALD_CELLS: "3",
      HERALD_WINDOW_MS: String(keepMs),
    },
  });
  stack.defer(worker.destroy);
  const port = await freePort();
  const common = { database: url, durable: true };
  const bridging = { ...common, codeDir: CHECKOUT, edge: worker.url, secret: SECRET, channels: ">" };
  const serving = { ...common, port, publicChannels: "news", jwtSecret: SECRET, windowMs: keepMs };
  const bridge = new Program("bridge", "bridge-main.ts", bridging, journal);
  const server = new Program("server", "gateway-main.ts", serving, journal);
  for (const program of [bridge, server]) {
    stack.defer(() => program.stop("SIGKILL"));
    program.start();
  }
  const tableBytes = `select sum(pg_total_relation_size(oid)) as bytes
    from pg_class where relnamespace = 'herald'::regnamespace and relkind = 'r'`;
  // Reading a heap collects its garbage, so each comes before the resident size of its process.
  const gauges: Record<string, () => number | Promise<number>> = {
    "bridge's heap": () => bridge.heapBytes(),
    bridge: () => residentBytes(bridge.pid),
    "gateway's heap": () => server.heapBytes(),
    "Node gateway": () => residentBytes(server.pid),
    Worker: () => residentBytes(worker.pid),
    "log's tables": async () => Number((await database.query(tableBytes))[0]?.bytes),
  };
  return { database, gauges, gateways: [worker.wsUrl, `ws://127.0.0.1:${port}/ws`] };
}

async function soak(): Promise<string[]> {
  const journal = new Journal();
  await using stack = new AsyncDisposableStack();
  const { database, gauges, gateways } = await startParts(stack, journal);
  const load = new SteadyLoad(database, journal);
  stack.defer(() => load.stop());
  await load.start(gateways, options.clients, options.rate);

  const series = Object.entries(gauges).map(([name, read]) => ({ name, read, samples: [] as number[] }));
  const row = (...cells: (string | number)[]): void =>
    console.log(cells.map((cell) => cell.toLocaleString("en").padStart(20)).join(""));
  row("minute", "visits", "deliveries", ...series.map(({ name }) => `${name}, MB`));
  for (let sample = 1; sample <= SAMPLES && !journal.failures.length; sample++) {
    await sleep(durationMs / SAMPLES);
    for (const { read, samples } of series) samples.push(await read());
    if (sample % SAMPLES_A_LINE) continue;
    const sizes = series.map(({ samples }) => ((samples.at(-1) as number) / MB).toFixed(1));
    row(((sample * options.minutes) / SAMPLES).toFixed(1), load.visits, load.deliveries, ...sizes);
  }
  if (journal.failures.length) return [...journal.failures];

  console.log("\nThe peak of the last third of the run, against that of the middle third:");
  for (const { name, samples } of series)
    console.log(`  ${name}: ${(100 * growth(samples)).toFixed(1)}% more`);
  return series.filter(({ samples }) => !levelsOff(samples)).map(({ name }) => `${name}: still growing`);
}

// Exiting, unlike dying of the signal, stops the servers.
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(130));
const failures = await soak();
console.log(
  failures.length
    ? `\nFAILED:\n  ${failures.join("\n  ")}`
    : "\nEverything levelled off, and nothing was lost.",
);
process.exitCode = failures.length ? 1 : 0;
