// Finds the system programs that some tests need, and a user to run servers that refuse root.
import { execFileSync } from "node:child_process";
import { existsSync, mkdtempSync, realpathSync, statSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, dirname, join } from "node:path";

/**
 * The path of the first of `names` on the PATH or in `extraDirs`. When there is none, it says so and gives
 * `undefined`, for `skipIf`. Under CI it throws instead, so that no test is skipped there.
 */
export function findProgram(names: string[], extraDirs: string[] = []): string | undefined {
  const dirs = [...extraDirs, ...(process.env.PATH ?? "").split(delimiter)];
  const found = names.flatMap((name) => dirs.map((dir) => join(dir, name))).find(existsSync);
  if (found) return found;
  if (process.env.CI) throw new Error(`${names[0]} is not installed, and CI skips nothing. Install it.`);
  console.warn(`${names[0]} is not installed: skipping the tests that need it.`);
  return undefined;
}

/** Under root, the ids of `nobody`; otherwise `undefined`. */
export function unprivilegedUser(): { uid: number; gid: number } | undefined {
  if (process.getuid?.() !== 0) return undefined;
  const id = (flag: string): number => Number(execFileSync("id", [flag, "nobody"], { encoding: "utf8" }));
  return { uid: id("-u"), gid: id("-g") };
}

const anyoneMayEnter = (dir: string): boolean =>
  (statSync(dir).mode & 0o001) !== 0 && (dirname(dir) === dir || anyoneMayEnter(dirname(dir)));

/** A new temporary folder, in a place that the unprivileged user can reach. */
export function scratchFolder(prefix: string): string {
  const usable = process.getuid?.() !== 0 || anyoneMayEnter(realpathSync(tmpdir()));
  return mkdtempSync(join(usable ? tmpdir() : "/tmp", prefix));
}
