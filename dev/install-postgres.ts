// Gets a PostgreSQL server for a machine that has none: from conda-forge, or from the system's own package manager.
import { spawnSync } from "node:child_process";
import { existsSync, globSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";

/** How each system installs the server. None of these commands starts it, except apt's. */
const SYSTEM_INSTALLS: Record<string, string[][]> = {
  "apt-get": [["update"], ["install", "--yes", "--no-install-recommends", "postgresql"]],
  dnf: [["install", "--assumeyes", "postgresql-server", "postgresql-contrib"]],
  zypper: [["--non-interactive", "install", "postgresql-server", "postgresql-contrib"]],
  pacman: [["--sync", "--needed", "--noconfirm", "postgresql"]],
  apk: [["add", "postgresql", "postgresql-contrib"]],
  brew: [["install", "postgresql@18"]],
};

const has = (program: string): boolean => !spawnSync(program, ["--version"]).error;

/** Its output goes to stderr, and it may ask for a password. */
function run(program: string, args: string[]): boolean {
  const env = { ...process.env, DEBIAN_FRONTEND: "noninteractive" };
  return spawnSync(program, args, { stdio: ["inherit", 2, 2], env }).status === 0;
}

/** Gives the `bin` folder in `home`. An install that was interrupted has programs too, so the end of one is marked. */
function installOnce(home: string, install: () => boolean): string | undefined {
  const mark = join(home, "installed");
  if (!existsSync(mark)) {
    if (!install()) return undefined;
    writeFileSync(mark, "");
  }
  return join(home, "bin");
}

export function fromCondaForge(version: number, home: string): string | undefined {
  return installOnce(home, () => {
    if (!has("micromamba")) return false;
    console.error(`Installing PostgreSQL ${version} from conda-forge into ${home}…`);
    const flags = ["--quiet", "--yes", "--prefix", home, "--override-channels", "--channel", "conda-forge"];
    return run("micromamba", ["create", ...flags, `postgresql=${version}`]);
  });
}

/** Unpacks Debian's or Ubuntu's packages into `home`. That needs no root, and changes nothing in the system. */
export function unpackedByApt(home: string): string | undefined {
  return installOnce(home, () => {
    // These builds read time zones from the system's folder, wherever they are unpacked.
    if (!has("apt-get") || !existsSync("/usr/share/zoneinfo/UTC")) return false;
    console.error(`No PostgreSQL is installed. Downloading it with apt-get, and unpacking it into ${home}…`);
    rmSync(home, { recursive: true, force: true });
    const [downloads, root] = [join(home, "downloads"), join(home, "root")];
    if (!downloadPackages(downloads)) return false;
    const packages = globSync(join(downloads, "archives/*.deb"));
    if (!packages.every((file) => run("dpkg", ["--extract", file, root]))) return false;
    rmSync(downloads, { recursive: true });
    writeLaunchers(root, join(home, "bin"));
    return true;
  });
}

/** Fetches the server, its client programs, and whatever they need that the system lacks. */
function downloadPackages(folder: string): boolean {
  for (const name of ["lists", "archives"]) mkdirSync(join(folder, name, "partial"), { recursive: true });
  const settings = [`Dir::State::lists=${folder}/lists`, `Dir::Cache=${folder}`, "Debug::NoLocking=true"];
  const flags = ["-qq", ...settings.flatMap((setting) => ["-o", setting])];
  if (!run("apt-get", [...flags, "update"])) return false;
  const { stdout } = spawnSync("apt-cache", [...flags, "show", "postgresql"], { encoding: "utf8" });
  const version = /^Depends:.*\bpostgresql-(\d+)/m.exec(stdout ?? "")?.[1];
  const install = ["install", "--download-only", "--reinstall", "--no-install-recommends"];
  return (
    !!version &&
    run("apt-get", [...flags, ...install, `postgresql-${version}`, `postgresql-client-${version}`])
  );
}

/** Each program gets a script that runs it with the unpacked libraries. */
function writeLaunchers(root: string, bin: string): void {
  const quoted = (text: string): string => `'${text.replaceAll("'", "'\\''")}'`;
  const libraries = globSync(join(root, "{usr/lib,lib}/*-linux-*")).join(":");
  mkdirSync(bin);
  for (const program of globSync(join(root, "usr/lib/postgresql/*/bin/*"))) {
    const script = `#!/bin/sh\nLD_LIBRARY_PATH=${quoted(libraries)} exec ${quoted(program)} "$@"\n`;
    writeFileSync(join(bin, basename(program)), script, { mode: 0o755 });
  }
}

/** Installs the system's package, through sudo where that takes root. It shows each command before it runs. */
export function installInSystem(): void {
  const [manager, commands] = Object.entries(SYSTEM_INSTALLS).find(([program]) => has(program)) ?? [];
  if (!manager || !commands) return;
  const prefix = manager === "brew" || process.getuid?.() === 0 ? [] : ["sudo"];
  for (const command of commands) {
    const [program = "", ...args] = [...prefix, manager, ...command];
    console.error(`No PostgreSQL is installed. Running: ${program} ${args.join(" ")}`);
    if (!run(program, args)) return;
  }
}
