// Finds the database and the secrets: in flags, then the environment, then `.env`.
import { existsSync, readFileSync } from "node:fs";
import { parse } from "dotenv";
import { messageOf } from "../../core/errors.ts";
import { toDriver } from "../../drivers/target.ts";
import { Failure, UsageError } from "../failure.ts";
import { notice } from "../output/terminal.ts";
import { LineReader } from "./lines.ts";

type Variables = Record<string, string | undefined>;

export interface Setting {
  readonly value: string;
  /** Where it was found, in words. */
  readonly origin: string;
}

interface VariablesFile {
  readonly variables: Variables;
  /** For each unquoted value with a `#` inside it, the text that dotenv dropped as a comment. */
  readonly cutOff: Variables;
}

const UNQUOTED_WITH_HASH = /^\s*(?:export\s+)?([\w.-]+)\s*=(?:\s*[^\s"'`#](?:[^#]*[^\s#])?)?(#.*)/;

const cutOffMessage = (name: string, file: string): string =>
  `${name} in ${file} has a # outside quotes, which starts a comment and cuts the value short. Put the value in quotes`;

function readVariables(file: string): VariablesFile {
  let bytes: Buffer;
  try {
    bytes = readFileSync(file);
  } catch (error) {
    // Python's virtual environments are often a folder of this name.
    if (["ENOENT", "EISDIR"].includes((error as NodeJS.ErrnoException).code ?? ""))
      return { variables: {}, cutOff: {} };
    throw new Failure(`Cannot read ${file}: ${messageOf(error)}`);
  }
  const lines = [...new LineReader(file).read(bytes, true)].map(({ text }) => text);
  const cutOff: Variables = {};
  for (const line of lines) {
    // As in dotenv, a later line overrides an earlier one.
    for (const name of Object.keys(parse(line))) cutOff[name] = UNQUOTED_WITH_HASH.exec(line)?.[2];
  }
  return { variables: parse(lines.join("\n")), cutOff };
}

/** `docker --env-file` and cmd.exe's `set` leave the quotes on a value. */
const clean = (value: string | undefined): string | undefined =>
  value?.trim().replace(/^(["'])(.*)\1$/s, "$2") || undefined;

/**
 * Looks in the environment, then in `.env`, and with `local` in `.dev.vars`, where `wrangler dev` keeps the
 * secrets of a Worker on this machine. A file is read only when it is needed.
 */
export function findSetting(name: string, { local = false } = {}): Setting | undefined {
  // The Worker uses a secret exactly as it is given, so quotes are not removed here.
  const value = process.env[name]?.trim();
  if (value) return { value, origin: "the environment" };
  for (const file of local ? [".env", ".dev.vars"] : [".env"]) {
    const { variables, cutOff } = readVariables(file);
    const value = variables[name]?.trim();
    // Wrangler cuts the value at the same place, so the shorter secret may well be the Worker's.
    if (cutOff[name]) notice(`${cutOffMessage(name, file)}.`);
    if (value) return { value, origin: file };
  }
  return undefined;
}

/** What `wrangler dev` gives a Worker. It reads `.env` only if there is no `.dev.vars`, and never the environment. */
export const localWorkerSettings = (): Variables =>
  readVariables(existsSync(".dev.vars") ? ".dev.vars" : ".env").variables;

export interface DatabaseOptions {
  readonly url?: string | undefined;
}

export interface FoundDatabase {
  /** A URL, or `undefined` when the `PG*` variables, which pg reads itself, say where it is. */
  readonly target: string | undefined;
  readonly origin: string;
}

function fromUrl(url: string, origin: string): FoundDatabase {
  // The value stays out of these messages, because it may hold a password.
  if (/\$\{\w+\}/.test(url)) {
    throw new UsageError(
      `${origin} refers to another variable, which pgherald does not expand. Write it in full.`,
    );
  }
  try {
    // A driver opens nothing until it is used.
    toDriver(url);
  } catch (error) {
    throw new UsageError(`${origin} cannot be used. ${messageOf(error)}`);
  }
  return { target: url, origin };
}

const hasAny = (variables: Variables, names: string[]): boolean =>
  names.some((name) => clean(variables[name]));

/** Gives `undefined` when nothing names a database: a command must not act on one that it guessed. */
export function findDatabase({ url }: DatabaseOptions): FoundDatabase | undefined {
  if (url !== undefined) return fromUrl(clean(url) ?? "", "--url");
  const exported = clean(process.env.DATABASE_URL);
  if (exported) return fromUrl(exported, "DATABASE_URL");

  const places = ["PGHOST", "PGPORT", "PGDATABASE"];
  const isPlaced = hasAny(process.env, places);
  const { variables: file, cutOff } = readVariables(".env");
  const isPasswordCut = !process.env.PGPASSWORD && cutOff.PGPASSWORD;
  // The environment may have the host and the file the password, or the other way round.
  for (const [name, value] of Object.entries(file)) {
    if (/^PG[A-Z_]+$/.test(name) && value) process.env[name] ||= value;
  }
  const saved = isPlaced ? undefined : clean(file.DATABASE_URL);
  if (saved) {
    const dropped = cutOff.DATABASE_URL;
    if (dropped && (/^\S*@/.test(dropped) || /password=[^\s&]*$/.test(saved)))
      throw new UsageError(`${cutOffMessage("DATABASE_URL", ".env")}, and in a URL write the # as %23.`);
    return fromUrl(saved, "DATABASE_URL in .env");
  }
  const isInFile = !isPlaced && hasAny(file, places);
  if (!isPlaced && !isInFile && !hasAny(process.env, ["PGUSER"])) return undefined;
  if (isPasswordCut) throw new UsageError(`${cutOffMessage("PGPASSWORD", ".env")}.`);
  return { target: undefined, origin: isInFile ? "the PG* variables in .env" : "the PG* variables" };
}

export function requireDatabase(options: DatabaseOptions): FoundDatabase {
  const found = findDatabase(options);
  if (found) return found;
  throw new UsageError(
    "No database is named. Pass --url postgres://user:password@host/database, or set DATABASE_URL or the " +
      "PG* variables, in the environment or in .env.",
  );
}

export const isLoopback = ({ hostname }: Pick<URL, "hostname">): boolean =>
  /^(localhost|127(\.\d+){3}|\[::1\]|::1)$/.test(hostname);

/** The secret in `.dev.vars` belongs to the local Worker, so it is never sent anywhere else. */
export const findBridgeSecret = (edge: URL): Setting | undefined =>
  findSetting("HERALD_BRIDGE_SECRET", { local: isLoopback(edge) });

export function requireBridgeSecret(edge: URL): Setting {
  const found = findBridgeSecret(edge);
  if (found) return found;
  throw new UsageError(
    "HERALD_BRIDGE_SECRET is not set. Give it the same value as the Worker's, in the environment or in .env.",
  );
}
