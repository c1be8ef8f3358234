// `startBridge`: stands for election, and while it leads runs a relay and keeps that attached to the Hub.
import type { Driver } from "../core/driver.ts";
import { checkNumber, HeraldError, messageOf } from "../core/errors.ts";
import { type Pingable, resolveTiming, Supervisor } from "../core/supervisor.ts";
import { settlesWithin, sleep } from "../core/time.ts";
import type { Topic } from "../core/topics.ts";
import type { SharedConnection } from "../drivers/shared-connection.ts";
import type { SqlDriver } from "../drivers/sql-driver.ts";
import { type Target, toSqlDriver } from "../drivers/target.ts";
import { checkName, type LeaderState, type Leadership, runWhenElected } from "../leader/leadership.ts";
import { logDriver } from "../log/driver.ts";
import type { HubFrame } from "../protocol/bridge-frames.ts";
import { parseAllowList } from "../protocol/topic-list.ts";
import { requireSchema } from "../schema/version.ts";
import { checkEdge, type EdgeAddress, edgeAddress } from "./edge-address.ts";
import { isFenced, openHubSocket } from "./hub-socket.ts";
import { bridgeMetrics } from "./metrics.ts";
import type { Bridge, BridgeHealth, BridgeLogEntry, BridgeOptions, BridgeStats } from "./options.ts";
import { Relay } from "./relay.ts";

/**
 * Forwards what clients at the edge want from Postgres to the Worker. Several may run; one leads.
 *
 * It resolves once it is attached to the Hub, or stands by for another bridge. Unless `lazy` is set it fails with
 * `UNAUTHORIZED` for a wrong secret, `CONNECTION_FAILED` if Postgres or the Worker cannot be reached,
 * `LISTEN_UNSUPPORTED` for a pooler or a standby, and `NOT_INSTALLED` if `durable` finds no log. After that it
 * retries every fault without end. The leader holds two connections to Postgres, and a standby one.
 */
export async function startBridge(target: Target, options: BridgeOptions): Promise<Bridge> {
  const bridge = new RunningBridge(target, options);
  await bridge.start().catch(async (error: unknown) => {
    await bridge.close();
    throw error;
  });
  return bridge;
}

class RunningBridge implements Bridge {
  readonly #options: BridgeOptions;
  readonly #address: EdgeAddress;
  readonly #name: string;
  readonly #channels: Topic[];
  readonly #sql: SqlDriver;
  readonly #counts = { messages: 0, batches: 0, dropped: 0, gaps: {}, logReads: 0 };
  /** Connections made after a loss, and whether there is a loss to mend. */
  readonly #reconnects = { database: 0, edge: 0 };
  readonly #lost = { database: false, edge: false };
  #leadership: Leadership | undefined;
  #state: LeaderState = "disconnected";
  #relay: Relay | undefined;
  #attached = false;
  /** Set until `start` has its answer. */
  #starting: { resolve(): void; reject(error: unknown): void } | undefined;

  constructor(target: Target, options: BridgeOptions) {
    this.#options = options;
    this.#address = edgeAddress(options?.edge, options?.secret ?? process.env.HERALD_BRIDGE_SECRET);
    this.#channels = parseAllowList(options.channels ?? []);
    if (!this.#channels.length) {
      throw new HeraldError(
        "INVALID_OPTION",
        'channels is empty. List what may leave the database, such as "orders,user.*".',
      );
    }
    const { host, pathname } = this.#address.url;
    this.#name = options.name ?? host + pathname.replace(/\/bridge$/, "");
    checkName("The bridge's name", this.#name);
    checkNumber("maxQueueBytes", options.maxQueueBytes, 1024);
    checkNumber("drainTimeoutMs", options.drainTimeoutMs, 0);
    this.#sql = toSqlDriver(target);
  }

  async start(): Promise<void> {
    const { lazy, probe, durable } = this.#options;
    const timing = resolveTiming(this.#options);
    let ready: Promise<void> | undefined;
    if (!lazy) {
      await checkEdge(this.#address, timing.connectTimeoutMs);
      ready = new Promise((resolve, reject) => {
        this.#starting = { resolve, reject };
      });
      ready.catch(() => {});
    }
    this.#leadership = await runWhenElected(
      this.#sql,
      {
        name: `bridge:${this.#name}`,
        prepare: async ({ query }) => void (durable && (await requireSchema(query))),
        work: (signal, session) => this.#lead(signal, session),
      },
      {
        ...timing,
        lazy,
        probe,
        onError: (error) => this.#fault("database", error),
        onState: (state) => this.#enter(state),
      },
    );
    await ready;
  }

  health(): BridgeHealth {
    const role = this.#state === "leading" ? "leader" : this.#state === "closed" ? "closed" : "standby";
    const database = role === "leader" ? !!this.#relay?.connected : this.#state === "standby";
    return { ok: database && (role === "standby" || this.#attached), role, database, edge: this.#attached };
  }

  stats(): BridgeStats {
    const batches = this.#relay?.batches;
    return {
      ...this.health(),
      channels: this.#relay?.channels ?? 0,
      queuedMessages: batches?.messages ?? 0,
      queuedBytes: batches?.bytes ?? 0,
      lagMs: batches?.lagMs ?? 0,
      ...structuredClone(this.#counts),
      databaseReconnects: this.#reconnects.database,
      edgeReconnects: this.#reconnects.edge,
    };
  }

  metrics(): Promise<string> {
    return bridgeMetrics(this.stats());
  }

  async close(): Promise<void> {
    await this.#leadership?.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #lead(signal: AbortSignal, session: SharedConnection): Promise<void> {
    const { durable, maxQueueBytes, drainTimeoutMs = 5_000 } = this.#options;
    const timing = resolveTiming(this.#options);
    const [{ term }] = (await session.query(
      "select floor(extract(epoch from clock_timestamp()) * 1000)::float8 as term",
    )) as [{ term: number }];
    const driver: Driver = durable ? logDriver(this.#sql) : this.#sql;
    const relay = new Relay(driver, {
      ...timing,
      // The election's session has proved it already.
      probe: false,
      channels: this.#channels,
      term,
      maxQueueBytes,
      counts: this.#counts,
      status: (status) => {
        if (status.state === "disconnected") this.#lose("database", status.error);
        else this.#regain("database", "listening", "Listening to Postgres.");
      },
      error: (error) => this.#fault("database", error),
    });
    this.#relay = relay;
    const supervisor = new Supervisor<Pingable>(
      {
        open: (attempt) => openHubSocket(this.#address, relay, attempt, (frame) => this.#hear(frame)),
        up: () => {
          this.#attached = true;
          this.#regain("edge", "attached", `Attached to the Hub at ${this.#address.url.origin}.`);
        },
        down: (error) => {
          this.#attached = false;
          this.#lose("edge", error);
        },
        failed: (error) => this.#fault("edge", error),
      },
      timing,
    );
    // With retries, it can fail only by being closed.
    supervisor.start(true).catch(() => {});
    while (!signal.aborted) await sleep(Number.POSITIVE_INFINITY, signal);

    // Draining is safe even without the lock: the Hub fences this bridge as soon as a later one attaches.
    const stopping = relay.stop();
    if (!(await settlesWithin(relay.batches.drained(), drainTimeoutMs))) {
      this.#log(
        "warn",
        "undrained",
        `The Hub did not acknowledge ${relay.batches.messages} messages in time.`,
      );
    }
    await Promise.all([supervisor.close(), stopping]);
    relay.batches.clear();
    this.#attached = false;
    this.#relay = undefined;
  }

  #hear(frame: HubFrame): void {
    if (frame.type === "ask") this.#counts.logReads++;
    // The first batch is what makes the Hub count this bridge as connected.
    if (frame.type === "ack") this.#started();
  }

  #started(): void {
    this.#starting?.resolve();
    this.#starting = undefined;
  }

  #enter(state: LeaderState): void {
    const was = this.#state;
    this.#state = state;
    if (state === "disconnected") this.#lost.database = true;
    if (state === "leading") this.#log("info", "leading", "Elected as the leader.");
    if (state === "closed") this.#log("info", "closed", "Closed.");
    if (state === "standby" && was !== "leading") {
      this.#regain("database", "standby", "Standing by: another bridge leads.");
      this.#started();
    }
  }

  #regain(peer: "database" | "edge", event: string, message: string): void {
    if (this.#lost[peer]) this.#reconnects[peer]++;
    this.#lost[peer] = false;
    this.#log("info", event, message);
  }

  #lose(peer: "database" | "edge", error: unknown): void {
    this.#lost[peer] = true;
    this.#log("warn", peer === "edge" ? "detached" : "disconnected", messageOf(error), error);
  }

  #fault(peer: "database" | "edge", error: unknown): void {
    if (isFenced(error)) {
      this.#log(
        "warn",
        "fenced",
        `${messageOf(error)} Give every bridge of one Worker the same name.`,
        error,
      );
      this.#started();
    } else if (this.#starting) this.#starting.reject(error);
    else this.#log("error", `${peer}-error`, messageOf(error), error);
  }

  #log(level: BridgeLogEntry["level"], event: string, message: string, error?: unknown): void {
    const { log } = this.#options;
    try {
      if (log) log({ level, event, message, ...(error instanceof HeraldError && { code: error.code }) });
      else if (level !== "info") console.error(`pgherald bridge: ${message}`);
    } catch (thrown) {
      console.error(thrown);
    }
  }
}
