// A user's project outside the checkout, and the commands run in it.
import { type ChildProcess, execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { delimiter, dirname, join } from "node:path";
import { promisify } from "node:util";

export const CHECKOUT: string = join(import.meta.dirname, "../..");

// The programs of `start` are in process groups of their own, which only the handler of "exit" can stop.
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => process.exit(1));

const versions: Record<string, string> = {};
for (const folder of ["examples/ecosystem", "."]) {
  const manifest = JSON.parse(readFileSync(join(CHECKOUT, folder, "package.json"), "utf8"));
  Object.assign(versions, manifest.dependencies, manifest.devDependencies);
}

/** `name@version`, at the version that the checkout is tested with. Any other word is left as it is. */
export const pinned = (name: string): string => (versions[name] ? `${name}@${versions[name]}` : name);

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
    // npx must run what the project has installed, and never download a package of that name.
    npm_config_yes: "false",
    npm_config_prefer_offline: "true",
    npm_config_audit: "false",
    npm_config_fund: "false",
    ...env,
  };
}

/** Signals a program and its children, as Ctrl-C in a terminal does. Tells whether any of them was running. */
function interrupt({ pid }: ChildProcess): boolean {
  try {
    return pid !== undefined && process.kill(-pid, "SIGINT");
  } catch {
    return false;
  }
}

export class Project {
  readonly dir: string;
  readonly #daemons: ChildProcess[] = [];

  /** With `null` for a manifest, the folder starts empty. */
  constructor(dir: string, manifest: object | null = {}) {
    this.dir = dir;
    mkdirSync(dir);
    if (manifest) this.write("package.json", JSON.stringify({ private: true, ...manifest }));
    process.on("exit", () => this.#daemons.forEach(interrupt));
  }

  read(file: string): string {
    return readFileSync(join(this.dir, file), "utf8");
  }

  write(file: string, text: string): void {
    mkdirSync(dirname(join(this.dir, file)), { recursive: true });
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
    await this.run(["npm", "install", ...packages], options);
  }

  /** Starts a program that runs until `stop`, and resolves once it has printed `ready`. */
  start([command = "", ...args]: string[], ready: string, options: RunOptions = {}): Promise<void> {
    const child = spawn(command, args, { cwd: this.dir, env: environment(options), detached: true });
    this.#daemons.push(child);
    let output = "";
    return new Promise((resolve, reject) => {
      setTimeout(() => reject(new Error(`${command} never printed ${ready}:\n${output}`)), 120_000).unref();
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
      if (interrupt(child)) await once(child, "close");
    }
  }
}
