// A user's project outside the checkout, and the commands run in it.
import { type ChildProcess, execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { delimiter, dirname, join } from "node:path";
import { promisify } from "node:util";

export const CHECKOUT: string = join(import.meta.dirname, "../..");

const manifest = JSON.parse(readFileSync(join(CHECKOUT, "package.json"), "utf8"));

/** `name@version`, at the version that the checkout is tested with. */
export const pinned = (name: string): string => `${name}@${manifest.devDependencies[name]}`;

/** A program of the checkout's, standing in for the user's own copy. */
export const tool = (name: string): string => join(CHECKOUT, "node_modules/.bin", name);

type Variables = Record<string, string | undefined>;

export interface RunOptions {
  /** The Node that `node` and every `#!/usr/bin/env node` get. Default: this one. */
  node?: string;
  env?: Variables;
}

/** Keeps npm's own settings, and drops what `npm run` says of the checkout and whatever names a database. */
function environment({ node = process.execPath, env }: RunOptions): Variables {
  const own = /^(npm_(package|lifecycle|command|config_local_prefix)|INIT_CWD$|PG|DATABASE_URL$|HERALD_)/;
  const path = (process.env.PATH ?? "").split(delimiter).filter((dir) => !dir.startsWith(CHECKOUT));
  return {
    ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !own.test(name))),
    PATH: [dirname(node), ...path].join(delimiter),
    NO_COLOR: "1",
    WRANGLER_SEND_METRICS: "false",
    CLOUDFLARE_CF_FETCH_ENABLED: "false",
    ...env,
  };
}

export class Project {
  readonly dir: string;
  readonly #daemons: ChildProcess[] = [];

  constructor(dir: string, manifest: object = {}) {
    this.dir = dir;
    mkdirSync(dir);
    this.write("package.json", JSON.stringify({ private: true, ...manifest }));
  }

  write(file: string, text: string): void {
    writeFileSync(join(this.dir, file), text);
  }

  has(name: string): boolean {
    return existsSync(join(this.dir, "node_modules", name));
  }

  /** Gives stdout, or throws with all that the command printed. */
  async run([command = "", ...args]: string[], options: RunOptions = {}): Promise<string> {
    const settings = { cwd: this.dir, env: environment(options), timeout: 300_000 };
    const { stdout } = await promisify(execFile)(command, args, settings).catch((error) => {
      throw new Error(`${error.message}\n${error.stdout}`);
    });
    return stdout;
  }

  async install(packages: string[], options?: RunOptions): Promise<void> {
    await this.run(["npm", "install", "--prefer-offline", "--no-audit", "--no-fund", ...packages], options);
  }

  /** Starts a program that runs until `stop`, and resolves once it has printed `ready`. */
  start([command = "", ...args]: string[], ready: string, options: RunOptions = {}): Promise<void> {
    const child = spawn(command, args, { cwd: this.dir, env: environment(options), timeout: 120_000 });
    this.#daemons.push(child);
    let output = "";
    return new Promise((resolve, reject) => {
      for (const stream of [child.stdout, child.stderr]) {
        stream.on("data", (chunk) => {
          output += chunk;
          if (output.includes(ready)) resolve();
        });
      }
      child.on("error", reject).on("exit", () => reject(new Error(`${command} ended:\n${output}`)));
    });
  }

  async stop(): Promise<void> {
    for (const child of this.#daemons.splice(0).reverse()) {
      if (child.kill("SIGTERM")) await once(child, "exit");
    }
  }
}
