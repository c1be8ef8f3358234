// Runs the project's own `wrangler dev` as a child process, and puts what it prints into our log.
import { spawn } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join, resolve } from "node:path";
import { createInterface } from "node:readline";
import { stripVTControlCharacters } from "node:util";
import { settlesWithin } from "../../core/async/time.ts";
import type { Log } from "../output/service-log.ts";

export interface Wrangler {
  /** Resolves with its exit code, or with the signal that ended it. */
  readonly ended: Promise<number | string>;
  stop(): Promise<void>;
}

const STOP_MS = 5_000;

/** The name of wrangler's configuration file in the folder `dir`, if it has one. */
export const findWranglerConfig = (dir: string): string | undefined =>
  ["wrangler.json", "wrangler.jsonc", "wrangler.toml"].find((file) => existsSync(join(dir, file)));

/** The script of the wrangler that is installed for the folder `dir`, if one is. */
export function findWrangler(dir: string): string | undefined {
  try {
    const manifest = createRequire(resolve(dir, "package.json")).resolve("wrangler/package.json");
    return join(dirname(manifest), JSON.parse(readFileSync(manifest, "utf8")).bin.wrangler);
  } catch {
    return undefined;
  }
}

export function startWrangler(script: string, args: string[], log: Log): Wrangler {
  const child = spawn(process.execPath, [script, "dev", ...args], { stdio: ["ignore", "pipe", "pipe"] });
  for (const input of [child.stdout, child.stderr]) {
    createInterface({ input }).on("line", (line) => {
      const message = stripVTControlCharacters(line).trimEnd();
      const level = message.includes("[ERROR]") ? "error" : message.includes("[WARNING]") ? "warn" : "info";
      if (message) log({ level, event: "output", source: "worker", message });
    });
  }
  const ended = new Promise<number | string>((settle) => {
    child.on("error", (error) => settle(error.message));
    child.on("close", (code, signal) => settle(code ?? String(signal)));
  });
  const stop = (): void => void child.kill("SIGTERM");
  // A second Ctrl-C ends this process at once, and must not leave the Worker on its port.
  process.on("exit", stop);
  return {
    ended,
    async stop() {
      stop();
      if (await settlesWithin(ended, STOP_MS)) return;
      child.kill("SIGKILL");
      for (const stream of [child.stdout, child.stderr]) stream.destroy();
    },
  };
}
