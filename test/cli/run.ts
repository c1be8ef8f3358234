// Runs the CLI as a process of its own, in an empty folder, with only the variables that a test gives it.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { freePort } from "../../dev/ports.ts";
import { findProgram } from "../../dev/programs.ts";
import { shellWord } from "../../src/cli/output/wording.ts";
import { type Database, installedDatabase as withSchema } from "../support/database.ts";

export const closedPort = await freePort();

/** util-linux's `script`, which gives a command a real terminal. */
export const hasTerminal = process.platform === "linux" && !!findProgram(["script"]);

const CLI = [
  process.execPath,
  `--import=${new URL("no-default-database.ts", import.meta.url)}`,
  join(import.meta.dirname, "../../src/cli/main.ts"),
];

export function emptyFolder() {
  const dir = mkdtempSync(join(tmpdir(), "pgherald-cli-"));
  onTestFinished(() => rmSync(dir, { recursive: true, force: true }));
  return dir;
}

export interface RunOptions {
  db?: { url: string };
  env?: Record<string, string>;
  cwd?: string;
  /** Runs it in a shell, where `{}` stands for the command. */
  shell?: string;
  /** Runs it on a terminal, where stderr joins stdout. */
  terminal?: boolean;
}

export function start(args: string[], { db, env, cwd = emptyFolder(), shell, terminal }: RunOptions = {}) {
  const line = (shell ?? "{}").replace("{}", () => [...CLI, ...args].map(shellWord).join(" "));
  const inShell = terminal
    ? ["script", "-qec", line, "/dev/null"]
    : ["bash", "--norc", "-o", "pipefail", "-c", line];
  const [command = "", ...rest] = terminal || shell ? inShell : [...CLI, ...args];
  const child = spawn(command, rest, {
    cwd,
    env: {
      PATH: process.env.PATH,
      NODE_COMPILE_CACHE: join(import.meta.dirname, "../../node_modules/.cache/node"),
      CLOSED_PORT: String(closedPort),
      DATABASE_URL: db?.url,
      ...env,
    },
  });
  onTestFinished(() => void child.kill("SIGKILL"));
  const output = { stdout: "", stderr: "" };
  for (const name of ["stdout", "stderr"] as const) {
    child[name].setEncoding("utf8").on("data", (text) => {
      output[name] += text;
    });
  }
  child.stdin.on("error", () => {});
  return {
    child,
    output,
    ended: once(child, "close").then(([code]) => ({ code, ...output })),
    says: (text: string | RegExp) => expect.poll(() => output.stdout + output.stderr).toMatch(text),
  };
}

export function run(args: string[], options: RunOptions & { input?: string | Buffer } = {}) {
  const { child, ended } = start(args, options);
  if (!options.terminal) child.stdin.end(options.input);
  return ended;
}

export const jsonLines = (text: string) =>
  text
    .split("\n")
    .filter(Boolean)
    .map((line) => JSON.parse(line));

/** A database with the schema and a table `orders`. */
export async function installedDatabase(clusterUrl?: string) {
  const db = await withSchema(clusterUrl);
  await db.query("create table orders (id serial primary key, item text, total int)");
  return db;
}

/** Everything that a plain session hears on a channel from now on. */
export async function overhear(db: Database, channel: string) {
  const session = await db.session();
  const payloads: string[] = [];
  session.on("notification", ({ payload }) => payloads.push(payload ?? ""));
  await session.query(`listen "${channel}"`);
  // Postgres delivers what has committed before it answers.
  return async () => {
    await session.query("select");
    return payloads;
  };
}

/** Runs `doctor`, and gives its exit code with its warnings and failures. */
export async function diagnose(args: string[], options: RunOptions) {
  const { code, stdout } = await run(["doctor", "--json", ...args], options);
  return { code, faults: JSON.parse(stdout).findings.filter(({ status }) => /warn|fail/.test(status)) };
}
