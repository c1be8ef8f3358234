// Builds a released commit from git history, for the checks and benchmarks that run it beside the present code.
import { execFile } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { promisify } from "node:util";

/** Every released commit, oldest first. A release adds its commit here. */
export const RELEASES: readonly string[] = ["d1a17dc", "204692a"];

export const CHECKOUT: string = join(import.meta.dirname, "../..");
const CACHE = join(CHECKOUT, ".cache/releases");

/** A built copy of the package: a release, or the checkout itself. */
export interface Build {
  /** The release's commit, or "the present code". */
  readonly name: string;
  /** Holds its package.json, `dist/`, `sql/` and `docs/`. */
  readonly dir: string;
  /** Its CLI, to run with Node. */
  readonly cli: string;
  /** For the `config` option of `startWorker`. */
  readonly wranglerConfig: string;
  /** Imports an entry point. The types are the present ones, so a release lacks whatever was added since. */
  load<Name extends keyof EntryPoints>(entry: Name): Promise<EntryPoints[Name]>;
}

interface EntryPoints {
  index: typeof import("../../src/index.ts");
  postgres: typeof import("../../src/postgres.ts");
  room: typeof import("../../src/room.ts");
  /** Browser types are not at hand in Node, and the client's `connect` gives the same `Herald`. */
  client: {
    connect(url: string, options?: object): ReturnType<EntryPoints["index"]["connect"]>;
  };
}

function buildAt(name: string, dir: string): Build {
  return {
    name,
    dir,
    cli: join(dir, "dist/esm/src/cli/main.js"),
    wranglerConfig: join(dir, "wrangler.toml"),
    load: (entry) => import(pathToFileURL(join(dir, `dist/esm/src/${entry}.js`)).href),
  };
}

/** The checkout, as `npm run build` last left it. */
export const PRESENT: Build = buildAt("the present code", CHECKOUT);

const run = (cwd: string, command: string, ...args: string[]): Promise<unknown> =>
  promisify(execFile)(command, args, { cwd, shell: command === "npm" && process.platform === "win32" });

/** Gives a release, by default the latest. The first call builds it into `.cache/releases/`. */
export async function buildRelease(commit: string = RELEASES.at(-1) as string): Promise<Build> {
  const dir = join(CACHE, commit);
  if (existsSync(dir)) return buildAt(commit, dir);
  await run(CHECKOUT, "git", "cat-file", "-e", `${commit}^{commit}`).catch((cause) => {
    const advice = "Use a full clone, or run `git fetch --unshallow`.";
    throw new Error(`The commit ${commit} is not in this checkout's git history. ${advice}`, { cause });
  });
  // The folder gets its final name only when it is whole, so that an interrupted build is never used.
  mkdirSync(CACHE, { recursive: true });
  const draft = mkdtempSync(join(CACHE, "draft-"));
  try {
    await run(CHECKOUT, "git", "archive", "--output", join(draft, "source.tar"), commit);
    await run(draft, "tar", "-xf", "source.tar");
    for (const file of ["source.tar", "biome.json"]) rmSync(join(draft, file));
    // The release runs on the dependencies of its own lockfile. Tools and peers come from the checkout above it.
    await run(draft, "npm", "ci", "--omit=dev", "--ignore-scripts", "--prefer-offline");
    symlinkSync(
      join(CHECKOUT, "node_modules/typescript"),
      join(draft, "node_modules/typescript"),
      "junction",
    );
    await run(draft, process.execPath, "scripts/build.ts");
    if (!existsSync(dir)) renameSync(draft, dir);
  } finally {
    rmSync(draft, { recursive: true, force: true });
  }
  return buildAt(commit, dir);
}
