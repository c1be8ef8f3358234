// A real PgBouncer on loopback, in front of a test's database.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { chmodSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { freePort } from "./ports.ts";
import { findProgram, scratchFolder, unprivilegedUser } from "./programs.ts";

/** `undefined` when it is not installed, for `skipIf`. */
export const pgbouncerPath = findProgram(["pgbouncer"], ["/usr/sbin"]);

/** Gives the URL of the same database through a PgBouncer that stops with the test. */
export async function throughPgBouncer(url: string, mode: "session" | "transaction"): Promise<string> {
  const { port, username, password } = new URL(url);
  const home = scratchFolder("pgherald-pgbouncer-");
  const listenPort = await freePort();
  const config = join(home, "pgbouncer.ini");
  const lines = [
    "[databases]",
    `* = host=127.0.0.1 port=${port} user=${username} password=${password}`,
    "[pgbouncer]",
    "listen_addr = 127.0.0.1",
    `listen_port = ${listenPort}`,
    "unix_socket_dir =",
    "auth_type = any",
    `pool_mode = ${mode}`,
  ];
  writeFileSync(config, lines.join("\n"));
  chmodSync(home, 0o755);
  chmodSync(config, 0o644);
  const child = spawn(pgbouncerPath as string, [config], {
    ...unprivilegedUser(),
    cwd: home,
    stdio: ["ignore", "ignore", "pipe"],
  });
  const exited = once(child, "exit");
  onTestFinished(async () => {
    child.kill("SIGKILL");
    await exited;
    rmSync(home, { recursive: true });
  });
  await new Promise<void>((resolve, reject) => {
    let log = "";
    child.stderr.on("data", (chunk) => {
      log += chunk;
      if (log.includes("process up")) resolve();
    });
    exited.then(() => reject(new Error(`PgBouncer did not start:\n${log}`)), reject);
  });
  return Object.assign(new URL(url), { port: String(listenPort) }).href;
}
