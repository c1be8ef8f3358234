// Assembles the whole system on loopback, with a fault proxy on every link between two processes.
import postgres from "postgres";
import { connect as connectToEdge } from "../../src/client.ts";
import { messageOf } from "../../src/core/errors.ts";
import { connect, type SlowReader } from "../../src/index.ts";
import { postgresDriver } from "../../src/postgres.ts";
import { type Cluster, startPostgres } from "../support/postgres.ts";
import { type FaultProxy, startProxy } from "../support/proxy.ts";
import { type LocalWorker, startWorker } from "../support/worker.ts";
import { BridgeProcess } from "./bridge-process.ts";
import type { Journal } from "./journal.ts";
import { BareSocket, type Habits, type Listenable, type Listener, Subscriber } from "./listeners.ts";
import { TIMING } from "./timing.ts";
import { CHANNELS, type Mode, Writers } from "./writers.ts";

const SECRET = "chaos-bridge-secret-for-loopback-only";
/** Stalls and bursts fill it. Catching up reads half of it a page, so a smaller one would never overtake the writers. */
const SMALL_BUFFER = 64;
/** What workerd prints whenever it starts or a socket drops. */
const ROUTINE_OUTPUT = /^$|^stack: |: disconnected: |compatibility flag/;

export interface Layout {
  readonly mode: Mode;
  /** The Hub listens to Postgres itself, and there are no bridges. */
  readonly direct?: boolean | undefined;
}

export type Link = `${"writers" | "node" | "bridge" | "hub"}-postgres` | `${"bridge" | "client"}-edge`;

export interface System {
  readonly cluster: Cluster;
  readonly worker: LocalWorker;
  readonly writers: Writers;
  readonly bridges: BridgeProcess[];
  /** The proxies of each kind of link. Those of the bridges are in the order of `bridges`. */
  readonly links: Map<Link, FaultProxy[]>;
  /** The first is in Node and hears every channel. */
  readonly listeners: Listener[];
  /** Those that can leave and come back with `since`. */
  readonly resumers: Subscriber[];
  /** Those that leave and listen afresh. */
  readonly visitors: Subscriber[];
}

/** Whatever it starts goes on `stack`, to be stopped with it. The listeners are not open yet. */
export async function assemble(
  { mode, direct }: Layout,
  stack: AsyncDisposableStack,
  journal: Journal,
): Promise<System> {
  const durable = mode === "durable";
  const links: System["links"] = new Map();
  const through = async (link: Link, url: string): Promise<string> => {
    const proxy = stack.adopt(await startProxy(url), (started) => started.close());
    links.set(link, [...(links.get(link) ?? []), proxy]);
    return proxy.url;
  };

  const cluster = stack.adopt(await startPostgres(), (started) => started.destroy());
  const worker = await startWorker({
    vars: {
      HERALD_BRIDGE_SECRET: SECRET,
      HERALD_PUBLIC_CHANNELS: "chaos.*",
      HERALD_SHARDS: "2",
      // Shorter than the longer faults, so that clients come back both inside the window and outside it.
      HERALD_WINDOW_MS: "1500",
      // About the pause between two writes, so that Gateways park and are woken all the time.
      HERALD_PARK_AFTER_MS: "30",
      HERALD_DATABASE_URL: direct ? await through("hub-postgres", cluster.url) : "",
      HERALD_DURABLE: String(durable),
    },
    onOutput(text) {
      for (const line of text.split("\n")) if (!ROUTINE_OUTPUT.test(line)) journal.note("worker", line);
    },
  });
  stack.defer(worker.destroy);

  const writers = new Writers(await through("writers-postgres", cluster.url), mode);
  stack.defer(() => writers.stop());
  await writers.prepare();

  const bridges: BridgeProcess[] = [];
  for (const name of direct ? [] : ["bridge 0", "bridge 1"]) {
    const database = await through("bridge-postgres", cluster.url);
    const edge = await through("bridge-edge", worker.url);
    const channels = durable ? "chaos.*" : CHANNELS.join();
    const bridge = new BridgeProcess(name, { database, edge, secret: SECRET, channels, durable }, journal);
    stack.defer(() => bridge.stop("SIGKILL"));
    bridge.start();
    bridges.push(bridge);
  }

  const listeners: Listener[] = [];
  const resumers: Subscriber[] = [];
  const visitors: Subscriber[] = [];
  const optionsFor = (name: string) => ({
    ...TIMING,
    lazy: true,
    onError: (error: unknown) => journal.note(name, `error: ${messageOf(error)}`),
  });
  const attach = (name: string, herald: Listenable, cursors: boolean): void => {
    stack.defer(() => herald.close());
    herald.on("status", (status) =>
      journal.note(name, JSON.stringify(status, ["state", "source", "error", "message"])),
    );
    const add = (role: string, habits: Habits): Subscriber => {
      const subscriber = new Subscriber(`${name}, ${role}`, herald, habits, journal);
      listeners.push(subscriber);
      return subscriber;
    };
    // The first dispatcher hears every channel. On the others, only the visitor makes `chaos.d` wanted.
    const channels = listeners.length === 0 ? CHANNELS : CHANNELS.slice(0, 3);
    add("steady", { channels });
    if (durable && name.endsWith("0")) resumers.push(add("pattern", { pattern: true }));
    if (cursors) resumers.push(add("resuming", { channels: CHANNELS.slice(1, 3) }));
    visitors.push(add("visiting", { channels: CHANNELS.slice(2) }));
    const strategies: SlowReader[] = durable ? ["catch-up"] : ["neglect", "drop-oldest"];
    for (const slowReader of strategies) {
      add(slowReader, { channels, options: { slowReader, bufferSize: SMALL_BUFFER } });
    }
  };

  const viaPg = await through("node-postgres", cluster.url);
  attach("node 0", await connect(viaPg, { ...optionsFor("node 0"), durable }), durable);
  const sql = postgres(await through("node-postgres", cluster.url), { onnotice: () => {} });
  stack.defer(() => sql.end({ timeout: 1 }));
  attach("node 1", await connect(postgresDriver(sql), { ...optionsFor("node 1"), durable }), durable);
  for (const [place, region] of ["weur", "weur", "apac"].entries()) {
    const name = `client ${place}`;
    const url = await through("client-edge", `${worker.wsUrl}?region=${region}`);
    attach(name, await connectToEdge(url, optionsFor(name)), true);
  }
  listeners.push(
    new BareSocket("bare socket", await through("client-edge", worker.wsUrl), CHANNELS.slice(0, 2), journal),
  );

  for (const listener of listeners) stack.defer(() => listener.close());
  return { cluster, worker, writers, bridges, links, listeners, resumers, visitors };
}
