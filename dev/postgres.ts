// Real PostgreSQL clusters on loopback that can be stopped, crashed and restarted.
import { type ChildProcess, execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { chmodSync, chownSync, cpSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { findPostgres, findPostgresVersion } from "./find-postgres.ts";
import { freePort } from "./ports.ts";
import { scratchFolder, unprivilegedUser } from "./programs.ts";

const run = promisify(execFile);

export interface ClusterOptions {
  /** A folder with `initdb` and `postgres`. Default: the one that `findPostgres` finds. */
  binDir?: string;
  /** A major version to use in its place, which is fetched if need be. */
  version?: number;
  /** Default: UTF8. */
  encoding?: string;
  /** Default: a free one. */
  port?: number;
  /** Server settings. `fsync` is off unless it is given here: a crash of Postgres alone loses nothing by that. */
  settings?: Record<string, string | number>;
  /** Starts as a standby on a copy of this cluster, which is restarted for the copy. */
  standbyOf?: Cluster;
  /** Fills the data folder in place of `initdb`, as with a backup. */
  fill?: (dataDir: string) => Promise<void>;
}

export interface Cluster {
  readonly port: number;
  /** The superuser `postgres`, with its password, on the database `postgres`. */
  readonly url: string;
  readonly dataDir: string;
  /** The folder of its programs. */
  readonly binDir: string;
  /** Starts it again after `stop` or `crash`, and resolves once it takes connections. */
  start(): Promise<void>;
  stop(): Promise<void>;
  /** Ends it with no checkpoint and no goodbye, so that the next start replays the WAL. */
  crash(): Promise<void>;
  /** Stops it and removes its files. */
  destroy(): Promise<void>;
}

const copyAsStandby = (primary: Cluster) => async (dataDir: string) => {
  await primary.stop();
  cpSync(primary.dataDir, dataDir, { recursive: true });
  await primary.start();
  writeFileSync(join(dataDir, "standby.signal"), "");
};

export async function startPostgres(options: ClusterOptions = {}): Promise<Cluster> {
  const binDir = options.binDir ?? (options.version ? findPostgresVersion(options.version) : findPostgres());
  const user = unprivilegedUser();
  const home = scratchFolder("pgherald-pg-");
  let server: ChildProcess | undefined;
  const abandon = (): void => {
    server?.kill("SIGQUIT");
    rmSync(home, { recursive: true, force: true, maxRetries: 5 });
  };
  process.on("exit", abandon);
  const dataDir = join(home, "data");
  const asUser = { ...user, cwd: home, env: { PATH: process.env.PATH, LC_ALL: "C" } };
  if (user) chownSync(home, user.uid, user.gid);

  const fill = options.standbyOf ? copyAsStandby(options.standbyOf) : options.fill;
  if (fill) {
    await fill(dataDir);
    chmodSync(dataDir, 0o700);
    if (user) await run("chown", ["-R", `${user.uid}:${user.gid}`, dataDir]);
  } else {
    const passwordFile = join(home, "password");
    writeFileSync(passwordFile, "herald");
    chmodSync(passwordFile, 0o644);
    const flags = [
      `--encoding=${options.encoding ?? "UTF8"}`,
      "--locale=C",
      "--no-sync",
      "--auth=password",
      `--pwfile=${passwordFile}`,
    ];
    await run(join(binDir, "initdb"), ["-D", dataDir, "-U", "postgres", ...flags], asUser);
  }

  const port = options.port ?? (await freePort());
  const settings = {
    port,
    listen_addresses: "127.0.0.1",
    unix_socket_directories: "",
    max_connections: 200,
    fsync: "off",
    ...(options.standbyOf && { primary_conninfo: options.standbyOf.url }),
    ...options.settings,
  };
  const flags = Object.entries(settings).flatMap(([name, value]) => ["-c", `${name}=${value}`]);

  const start = (): Promise<void> =>
    new Promise((resolve, reject) => {
      const child = spawn(join(binDir, "postgres"), ["-D", dataDir, ...flags], {
        ...asUser,
        stdio: ["ignore", "ignore", "pipe"],
      });
      server = child;
      let log = "";
      child.stderr.on("data", (chunk) => {
        log = (log + chunk).slice(-4000);
        if (/ready to accept (read.only )?connections/.test(log)) resolve();
      });
      child.on("error", reject);
      child.on("exit", () => reject(new Error(`PostgreSQL did not start:\n${log}`)));
    });
  const end = async (signal: NodeJS.Signals): Promise<void> => {
    if (!server || server.exitCode !== null || server.signalCode !== null) return;
    server.kill(signal);
    await once(server, "exit");
  };

  await start();
  return {
    port,
    url: `postgres://postgres:herald@127.0.0.1:${port}/postgres`,
    dataDir,
    binDir,
    start,
    stop: () => end("SIGINT"),
    crash: () => end("SIGQUIT"),
    async destroy() {
      await end("SIGQUIT");
      process.off("exit", abandon);
      abandon();
    },
  };
}
