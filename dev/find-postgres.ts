// Finds the PostgreSQL that tests, benchmarks and `npm start` run, and gets one if there is none.
import { existsSync, readdirSync } from "node:fs";
import { homedir } from "node:os";
import { delimiter, join } from "node:path";
import { fromCondaForge, installInSystem, unpackedByApt } from "./install-postgres.ts";

const VERSION = 18;
const DEBIAN = "/usr/lib/postgresql";
const HOMEBREW = ["/opt/homebrew", "/usr/local", "/home/linuxbrew/.linuxbrew"];
// Root runs the server as `nobody`, who cannot enter root's home.
const CACHE = join(process.getuid?.() === 0 ? "/var/cache" : join(homedir(), ".cache"), "pgherald");

const hasServer = (dir: string): boolean => existsSync(join(dir, "initdb"));

function exactly(version: number): string | undefined {
  const debian = join(DEBIAN, String(version), "bin");
  return hasServer(debian) ? debian : fromCondaForge(version, join(CACHE, `postgresql-${version}`));
}

function anyInstalled(): string | undefined {
  const versions = existsSync(DEBIAN) ? readdirSync(DEBIAN).sort((a, b) => Number(b) - Number(a)) : [];
  return [
    ...versions.map((version) => join(DEBIAN, version, "bin")),
    ...(process.env.PATH ?? "").split(delimiter),
    ...HOMEBREW.map((prefix) => join(prefix, `opt/postgresql@${VERSION}/bin`)),
  ].find(hasServer);
}

function fromPackageManager(): string | undefined {
  const unpacked = unpackedByApt(join(CACHE, "postgresql-apt"));
  if (unpacked) return unpacked;
  installInSystem();
  return anyInstalled();
}

/** The folder with `initdb` and `postgres`: `PG_BIN`, or else PostgreSQL 18, or else the system's own version. */
export function findPostgres(): string {
  const chosen = process.env.PG_BIN;
  if (chosen && !hasServer(chosen)) {
    throw new Error(
      `PG_BIN is ${chosen}, which has no initdb. Set it to the bin folder of a PostgreSQL server.`,
    );
  }
  const found = chosen || (exactly(VERSION) ?? anyInstalled() ?? fromPackageManager());
  if (found) return found;
  throw new Error(
    "No PostgreSQL server is installed, and none could be fetched. Install version 14 or later, or install micromamba, " +
      "and one will be fetched from conda-forge. If you have one, set PG_BIN to its bin folder.",
  );
}

/** The same folder for one major version, from Debian's packages or conda-forge. */
export function findPostgresVersion(version: number): string {
  const found = exactly(version);
  if (found) return found;
  throw new Error(
    `PostgreSQL ${version} is not installed. Install micromamba, which fetches it from conda-forge.`,
  );
}
