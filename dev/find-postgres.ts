// Finds the PostgreSQL that tests, benchmarks and `npm start` run, and installs conda-forge's if it can.
import { spawnSync } from "node:child_process";
import { existsSync, readdirSync, writeFileSync } from "node:fs";
import { homedir } from "node:os";
import { delimiter, join } from "node:path";

const VERSION = 18;
const DEBIAN = "/usr/lib/postgresql";
// Root runs the server as `nobody`, who cannot enter root's home.
const CACHE = process.getuid?.() === 0 ? "/var/cache" : join(homedir(), ".cache");
const CONDA = join(CACHE, "pgherald", `postgresql-${VERSION}`);

const hasServer = (dir: string): boolean => existsSync(join(dir, "initdb"));

function fromCondaForge(): string | undefined {
  // An install that was interrupted has programs too, so the end of one is marked.
  const mark = join(CONDA, "installed");
  if (!existsSync(mark)) {
    if (spawnSync("micromamba", ["--version"]).error) return undefined;
    console.error(`Installing PostgreSQL ${VERSION} from conda-forge into ${CONDA}…`);
    const flags = ["--quiet", "--yes", "--prefix", CONDA, "--override-channels", "--channel", "conda-forge"];
    const { status } = spawnSync("micromamba", ["create", ...flags, `postgresql=${VERSION}`], {
      stdio: ["ignore", 2, 2],
    });
    if (status !== 0) return undefined;
    writeFileSync(mark, "");
  }
  return join(CONDA, "bin");
}

function anyInstalled(): string | undefined {
  const versions = existsSync(DEBIAN) ? readdirSync(DEBIAN).sort((a, b) => Number(b) - Number(a)) : [];
  const onPath = (process.env.PATH ?? "").split(delimiter);
  return [...versions.map((version) => join(DEBIAN, version, "bin")), ...onPath].find(hasServer);
}

/** The folder with `initdb` and `postgres`: `PG_BIN`, or else PostgreSQL 18, or else the one that is installed. */
export function findPostgres(): string {
  const chosen = process.env.PG_BIN;
  if (chosen && !hasServer(chosen)) {
    throw new Error(
      `PG_BIN is ${chosen}, which has no initdb. Set it to the bin folder of a PostgreSQL server.`,
    );
  }
  const debian = join(DEBIAN, String(VERSION), "bin");
  const found = chosen || (hasServer(debian) ? debian : (fromCondaForge() ?? anyInstalled()));
  if (found) return found;
  throw new Error(
    "No PostgreSQL server is installed. Install one (`apt install postgresql` or `brew install postgresql@18`), " +
      "or install micromamba, and one will be fetched from conda-forge. If you have one, set PG_BIN to its bin folder.",
  );
}
