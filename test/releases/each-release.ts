// Runs a suite once for each release, and gives it what it needs to use one.
import { execFile } from "node:child_process";
import { globSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { describe } from "vitest";
import { type Build, buildRelease, RELEASES } from "../../scripts/releases/release.ts";

const releases = await Promise.all(RELEASES.map((commit) => buildRelease(commit)));

export function onEachRelease(suite: (release: Build) => void): void {
  for (const release of releases) describe(`against ${release.name}`, () => suite(release));
}

/** The first release has schema 8, one cell and no live rows, so some of its meetings with the present are its own. */
export const isFirst = ({ name }: Build): boolean => name === RELEASES[0];

export function onEachReleaseWithRows(suite: (release: Build) => void): void {
  for (const release of releases)
    if (!isFirst(release)) describe(`against ${release.name}`, () => suite(release));
}

export const manualPages = ({ dir }: Build): string[] =>
  globSync(["README.md", "docs/*.md"], { cwd: dir }).map((page) => join(dir, page));

export const manualText = (build: Build): string =>
  manualPages(build)
    .map((page) => readFileSync(page, "utf8"))
    .join("\n");

/** Runs Node, and gives its output. A failure's message holds all that it printed. */
export async function node(args: string[], env: Record<string, string> = {}): Promise<string> {
  const options = { env: { PATH: process.env.PATH, ...env }, maxBuffer: 2 ** 26 };
  const { stdout } = await promisify(execFile)(process.execPath, args, options).catch((error) => {
    throw new Error(`${error.message}\n${error.stdout}`);
  });
  return stdout;
}

/** The items of `released` that `present` lacks. An empty `released` throws, because it would prove nothing. */
export function missing(released: Iterable<string>, present: Iterable<string>): string[] {
  const [wanted, kept] = [[...new Set(released)], new Set(present)];
  if (!wanted.length) throw new Error("Nothing was found in the release, so the comparison is empty.");
  return wanted.filter((item) => !kept.has(item));
}
