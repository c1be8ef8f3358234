// Direct mode: the Hub runs the bridge's relay itself, on postgres.js, for as long as there is interest.
import type postgres from "postgres";
import { Relay, type Send } from "../../src/bridge/relay.ts";
import { HeraldError, messageOf } from "../../src/core/errors.ts";
import { postgresDriver } from "../../src/drivers/postgres.ts";
import type { SqlDriver } from "../../src/drivers/sql-driver.ts";
import { logDriver } from "../../src/log/driver.ts";
import type { Settings } from "../settings.ts";
import type { HubCore } from "./core.ts";

/** The queue shares the Hub's memory, and empties as fast as the Hub can store it. */
const MAX_QUEUE_BYTES = 8 * 1024 * 1024;

async function openDatabase(url: string): Promise<SqlDriver> {
  let library: typeof postgres;
  try {
    // Only inside a `try` does a bundler put up with the package being absent, as it is for most users.
    library = (await import("postgres")).default;
  } catch (cause) {
    const advice = 'Run "npm install postgres", set the nodejs_compat flag, and deploy again.';
    throw new HeraldError("UNSUPPORTED", `HERALD_DATABASE_URL needs postgres.js. ${advice}`, { cause });
  }
  try {
    return postgresDriver(library(url), library);
  } catch {
    // The library's own error may quote the URL, and so the password.
    throw new HeraldError(
      "INVALID_OPTION",
      "HERALD_DATABASE_URL is not valid. Write it as postgres://user:password@host/database.",
    );
  }
}

export class Direct {
  /** Why Postgres is not connected, for `/stats`. */
  problem: string | undefined;
  readonly #url: string;
  readonly #settings: Settings;
  readonly #core: HubCore;
  #relay: Relay | undefined;
  #opening = false;

  constructor(url: string, settings: Settings, core: HubCore) {
    this.#url = url;
    this.#settings = settings;
    this.#core = core;
  }

  /** Connects if there is interest, and disconnects if there is none. */
  async follow(): Promise<void> {
    if (!this.#core.hasInterest) return this.#stop();
    if (this.#relay || this.#opening) return;
    this.#opening = true;
    try {
      this.#start(await openDatabase(this.#url));
    } catch (error) {
      this.#report(error);
    }
    this.#opening = false;
  }

  #start(sql: SqlDriver): void {
    const core = this.#core;
    const relay = new Relay(this.#settings.durable ? logDriver(sql) : sql, {
      channels: this.#settings.databaseChannels,
      term: 0,
      maxQueueBytes: MAX_QUEUE_BYTES,
      counts: { messages: 0, batches: 0, dropped: 0, gaps: {} },
      status: (status) => {
        if (status.state === "disconnected") this.#report(status.error);
        else this.problem = undefined;
      },
      error: (error) => this.#report(error),
    });
    // Each side hears the other a moment later, as over a socket, so neither is entered while it is running.
    const later = (step: () => void): void =>
      queueMicrotask(() => {
        if (this.#relay === relay) step();
      });
    const send: Send = (frame) => later(() => core.receive(frame));
    this.#relay = relay;
    core.attach({
      hello: relay.hello,
      send: (frame) => later(() => relay.receive(frame, send)),
      close: () => this.#stop(),
    });
  }

  #stop(): void {
    const relay = this.#relay;
    this.#relay = this.problem = undefined;
    this.#core.setFailing(false);
    if (!relay) return;
    relay.detach();
    relay.stop().catch(() => {});
    this.#core.detach();
  }

  #report(error: unknown): void {
    if (this.problem !== messageOf(error)) console.error(`pgherald: direct mode: ${messageOf(error)}`);
    this.problem = messageOf(error);
    this.#core.setFailing(true);
  }
}
