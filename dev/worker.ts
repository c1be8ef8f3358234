// Runs a Worker in a workerd process of its own, on loopback, with nothing between it and its clients.
import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { builtinModules, createRequire } from "node:module";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";
import { unstable_readConfig as readConfig, type Unstable_Config as WranglerConfig } from "wrangler";
import { freePort } from "./ports.ts";

/** The runtime that the installed wrangler was made for. */
const WORKERD: string = createRequire(import.meta.resolve("wrangler"))("workerd").default;
const PROJECT_CONFIG = fileURLToPath(new URL("../wrangler.toml", import.meta.url));

export interface WorkerOptions {
  /** Settings and secrets, over the `[vars]` of the configuration. `.dev.vars` and `.env` are not read. */
  vars?: Record<string, string>;
  /** Default: a free one. */
  port?: number;
  /** A wrangler configuration. Default: the project's `wrangler.toml`. */
  config?: string;
  /** An entry file to run in place of the configuration's `main`. */
  main?: string;
  /** Class names by binding, in place of the configuration's Durable Objects. All are backed by SQLite. */
  durableObjects?: Record<string, string>;
  /**
   * Serves the DevTools protocol at `ws://127.0.0.1:<inspectorPort>/<class name>`. Each Durable Object class then has
   * an isolate of its own, so that its heap can be told from the others'.
   */
  inspectorPort?: number;
  /** Hears what the Worker and the runtime print. */
  onOutput?: (text: string) => void;
}

export interface LocalWorker {
  readonly port: number;
  /** `http://127.0.0.1:<port>`, for the bridge and for `fetch`. */
  readonly url: string;
  /** `ws://127.0.0.1:<port>/ws`, for clients. */
  readonly wsUrl: string;
  /** The running workerd, whose CPU time and memory a benchmark may read. */
  readonly pid: number | undefined;
  /** The end of what the Worker and the runtime have printed. */
  readonly output: string;
  /** Holds a folder for each Durable Object class. Change it only while the Worker is killed. */
  readonly storageDir: string;
  /** Ends it with no warning, which drops every socket. Its storage stays. */
  kill(): Promise<void>;
  /**
   * Kills it if it runs, and starts it on the same port. `wipe` empties its storage, `vars` changes settings, and
   * `main` deploys other code.
   */
  restart(options?: { wipe?: boolean; vars?: Record<string, string>; main?: string }): Promise<void>;
  /** Kills it and removes its files. */
  destroy(): Promise<void>;
}

const bundles = new Map<string, Promise<string>>();

/** Bundles each entry once a process, resolving packages as wrangler does. */
function bundle(main: string): Promise<string> {
  const builtins = builtinModules.filter((name) => !name.startsWith("node:"));
  const code =
    bundles.get(main) ??
    build({
      entryPoints: [main],
      bundle: true,
      write: false,
      format: "esm",
      target: "es2024",
      conditions: ["workerd", "worker", "browser"],
      external: ["cloudflare:*", "node:*", ...builtins],
      logLevel: "silent",
    }).then(({ outputFiles }) => outputFiles.map((file) => file.text).join(""));
  bundles.set(main, code);
  return code;
}

/** workerd's own configuration, in Cap'n Proto text. The Worker can dial loopback and nothing else. */
function runtimeConfig(
  config: WranglerConfig,
  objects: Record<string, string>,
  vars: Record<string, unknown>,
  port: number,
  apart: boolean,
): string {
  const quote = JSON.stringify;
  const serviceOf = (className: string): string => (apart ? className : "main");
  const classNames = [...new Set(Object.values(objects))];
  const bindings = [
    ...Object.entries(vars).map(([name, value]) => `(name = ${quote(name)}, json = ${quote(quote(value))})`),
    ...Object.entries(objects).map(
      ([name, className]) => `(name = ${quote(name)},
        durableObjectNamespace = (className = ${quote(className)}, serviceName = ${quote(serviceOf(className))}))`,
    ),
  ];
  const workers = [...new Set(["main", ...classNames.map(serviceOf)])].map((service) => {
    const namespaces = classNames
      .filter((className) => serviceOf(className) === service)
      .map(
        (className) => `(className = ${quote(className)}, uniqueKey = ${quote(className)}, enableSql = true)`,
      );
    return `(name = ${quote(service)}, worker = (
      modules = [(name = "worker.js", esModule = embed "worker.js")],
      compatibilityDate = ${quote(config.compatibility_date)},
      compatibilityFlags = ${quote(config.compatibility_flags)},
      bindings = [${bindings}],
      durableObjectNamespaces = [${namespaces}],
      durableObjectStorage = (localDisk = "storage")))`;
  });
  return `using Workerd = import "/workerd/workerd.capnp";
    const config :Workerd.Config = (
      services = [
        ${workers},
        (name = "storage", disk = (path = "storage", writable = true)),
        (name = "internet", network = (allow = ["127.0.0.0/8", "::1/128"])),
      ],
      sockets = [(name = "http", address = "127.0.0.1:${port}", http = (), service = "main")]);`;
}

/** Resolves once the Worker takes connections. Call `destroy` when done. */
export async function startWorker(options: WorkerOptions = {}): Promise<LocalWorker> {
  const config = readConfig({ config: options.config ?? PROJECT_CONFIG }, { hideWarnings: true });
  const code = await bundle(options.main ?? (config.main as string));
  const objects =
    options.durableObjects ??
    Object.fromEntries(config.durable_objects.bindings.map(({ name, class_name }) => [name, class_name]));
  const vars = { ...config.vars, ...options.vars };
  const { inspectorPort } = options;
  const port = options.port ?? (await freePort());
  const home = mkdtempSync(join(tmpdir(), "pgherald-worker-"));
  const storage = join(home, "storage");
  writeFileSync(join(home, "worker.js"), code);
  let runtime: ChildProcess | undefined;
  let output = "";

  const start = (): Promise<void> =>
    new Promise((resolve, reject) => {
      mkdirSync(storage, { recursive: true });
      writeFileSync(join(home, "config.capnp"), runtimeConfig(config, objects, vars, port, !!inspectorPort));
      const inspector = inspectorPort ? [`--inspector-addr=127.0.0.1:${inspectorPort}`] : [];
      runtime = spawn(WORKERD, ["serve", "config.capnp", "--verbose", "--control-fd=3", ...inspector], {
        cwd: home,
        env: { TZ: "UTC" },
        stdio: ["ignore", "pipe", "pipe", "pipe"],
      });
      for (const stream of [runtime.stdout, runtime.stderr]) {
        stream?.setEncoding("utf8").on("data", (text: string) => {
          output = (output + text).slice(-20_000);
          options.onOutput?.(text);
        });
      }
      // The control pipe's first line says that the socket is listening.
      runtime.stdio[3]?.on("data", () => resolve());
      runtime.on("error", reject);
      runtime.on("close", () => reject(new Error(`workerd did not start:\n${output}`)));
    });
  const kill = async (): Promise<void> => {
    if (!runtime?.pid || runtime.exitCode !== null || runtime.signalCode !== null) return;
    runtime.kill("SIGKILL");
    await once(runtime, "exit");
  };
  const abandon = (): void => {
    runtime?.kill("SIGKILL");
    rmSync(home, { recursive: true, force: true, maxRetries: 5 });
  };
  const destroy = async (): Promise<void> => {
    await kill();
    process.off("exit", abandon);
    abandon();
  };
  process.on("exit", abandon);

  await start().catch(async (error) => {
    await destroy();
    throw error;
  });
  return {
    port,
    url: `http://127.0.0.1:${port}`,
    wsUrl: `ws://127.0.0.1:${port}/ws`,
    get pid() {
      return runtime?.pid;
    },
    get output() {
      return output;
    },
    storageDir: storage,
    kill,
    async restart(change = {}) {
      await kill();
      if (change.main) writeFileSync(join(home, "worker.js"), await bundle(change.main));
      if (change.wipe) rmSync(storage, { recursive: true, force: true });
      Object.assign(vars, change.vars);
      await start();
    },
    destroy,
  };
}
