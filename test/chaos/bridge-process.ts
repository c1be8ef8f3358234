// Starts, signals and restarts one bridge process.
import { type ChildProcess, fork } from "node:child_process";
import { once } from "node:events";
import type { BridgeLogEntry } from "../../src/bridge/options.ts";
import type { Journal } from "./journal.ts";

export interface BridgeSettings {
  database: string;
  edge: string;
  secret: string;
  channels: string;
  durable: boolean;
}

export class BridgeProcess {
  readonly #name: string;
  readonly #settings: BridgeSettings;
  readonly #journal: Journal;
  #child: ChildProcess | undefined;
  /** When it last said that it leads. Of two bridges, the later one is the leader. */
  ledAt = 0;

  constructor(name: string, settings: BridgeSettings, journal: Journal) {
    this.#name = name;
    this.#settings = settings;
    this.#journal = journal;
  }

  start(): void {
    const child = fork(new URL("bridge-main.ts", import.meta.url), [JSON.stringify(this.#settings)], {
      execArgv: [],
      stdio: ["ignore", "ignore", "pipe", "ipc"],
    });
    this.#child = child;
    // A suspended bridge would not notice that this process has gone.
    const abandon = (): void => void child.kill("SIGKILL");
    process.on("exit", abandon);
    let stderr = "";
    child.stderr?.on("data", (chunk) => {
      stderr += chunk;
    });
    child.on("message", ({ event, message }: BridgeLogEntry) => {
      if (event === "leading") this.ledAt = performance.now();
      this.#journal.note(this.#name, `${event}: ${message}`);
    });
    child.on("close", (code) => {
      process.off("exit", abandon);
      if (code !== null && (code !== 0 || this.#child === child)) {
        this.#journal.fail(this.#name, `exited by itself with code ${code}\n${stderr}`);
      }
    });
  }

  signal(signal: "SIGSTOP" | "SIGCONT"): void {
    this.#child?.kill(signal);
  }

  async stop(signal: "SIGKILL" | "SIGTERM"): Promise<void> {
    const child = this.#child;
    this.#child = undefined;
    this.ledAt = 0;
    if (!child || child.exitCode !== null || child.signalCode !== null) return;
    child.kill(signal);
    const deadline = setTimeout(() => {
      this.#journal.fail(this.#name, "was still running 15 s after SIGTERM");
      child.kill("SIGKILL");
    }, 15_000);
    await once(child, "exit");
    clearTimeout(deadline);
  }
}
