// A program that was written against a release still finds every name that it used.
import { cpSync, existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { build } from "esbuild";
import { expect, onTestFinished, test } from "vitest";
import { type Build, CHECKOUT, PRESENT } from "../../scripts/releases/release.ts";
import { freshDatabase } from "../support/database.ts";
import { declaredFacts, exportedFiles } from "./declared-types.ts";
import { manualPages, manualText, missing, node, onEachRelease } from "./each-release.ts";

const TSC = join(CHECKOUT, "node_modules/typescript/bin/tsc");

async function namesIn(entry: string, file: string): Promise<string[]> {
  if (entry.includes("require")) return Object.keys(createRequire(import.meta.url)(file));
  if (!entry.startsWith("./edge")) return Object.keys(await import(pathToFileURL(file).href));
  // The Worker may import Cloudflare's modules, so its names are read and it is not run.
  const { metafile } = await build({ entryPoints: [file], format: "esm", write: false, metafile: true });
  return Object.values(metafile.outputs).flatMap(({ exports }) => exports);
}

async function exportedNames(built: Build): Promise<string[]> {
  const names = [];
  for (const [entry, file] of exportedFiles(built)) {
    if (existsSync(file)) names.push(entry);
    if (file.endsWith(".js")) names.push(...(await namesIn(entry, file)).map((name) => `${entry}: ${name}`));
  }
  if (existsSync(join(built.dir, "dist/browser/pgherald.js"))) {
    const bundled = await namesIn("browser", join(built.dir, "dist/browser/pgherald.js"));
    names.push(...bundled.map((name) => `the browser's bundle: ${name}`));
  }
  return names;
}

/** Each command, each of its flags with whether that takes a value, and how many arguments it takes. */
async function commandLine({ cli }: Build, commands: string[]): Promise<string[]> {
  const pages = await Promise.all(commands.map((command) => node([cli, ...command.split(" "), "--help"])));
  return pages.flatMap((page) => {
    const [, usage = "", operands = ""] = /^Usage: (.*?) \[options\](.*)/.exec(page) ?? [];
    const flags = [...page.matchAll(/^ {2}(?:(-\w), )?(--[\w-]+)( [<[])?/gm)].flatMap(
      ([, short, long, value]) =>
        [short, long].filter(Boolean).map((flag) => `${usage} ${flag}${value ? " <value>" : ""}`),
    );
    const places = [...operands.matchAll(/([<[])\w+(\.\.\.)?/g)].flatMap(([, bracket, many], place) => [
      `${usage}: argument ${place}`,
      ...(bracket === "[" ? [`${usage}: argument ${place} may be left out`] : []),
      ...(many ? [`${usage}: argument ${place} may be repeated`] : []),
    ]);
    return [usage, ...flags, ...places];
  });
}

/** A folder inside the checkout, where "pgherald" means the present package. */
function userFolder(): string {
  const dir = mkdtempSync(join(CHECKOUT, ".cache/user-"));
  onTestFinished(() => rmSync(dir, { recursive: true }));
  return dir;
}

onEachRelease((release) => {
  test("every entry point and export is still there, for import and for require", async () => {
    expect(missing(await exportedNames(release), await exportedNames(PRESENT))).toEqual([]);
  });

  test("every exported type keeps its members, parameters and allowed values", () => {
    const released = declaredFacts(release);
    expect(released).toContain('type pgherald ErrorCode: "FORBIDDEN"');
    expect(released).toContain("value pgherald/client connect().listen(2).since: string");
    expect(missing(released, declaredFacts(PRESENT))).toEqual([]);
  });

  test("every command keeps its flags and arguments", async () => {
    const help = await node([release.cli, "--help"]);
    const commands = [...help.matchAll(/^ {2}([a-z-]+) \[options\]/gm)].map(([, name]) => name);
    const released = await commandLine(release, ["help", ...commands]);
    expect(released).toContain("pgherald watch --channel <value>");
    expect(missing(released, await commandLine(PRESENT, ["help", ...commands]))).toEqual([]);
  });

  test("every documented setting is still documented", () => {
    const settings = (built) => manualText(built).match(/\bHERALD_[A-Z_]+/g) ?? [];
    expect(missing(settings(release), settings(PRESENT))).toEqual([]);
  });

  test("the examples of its manual compile", async () => {
    const report = await node([join(CHECKOUT, "scripts/check-docs.ts"), ...manualPages(release)]);
    expect(report).toMatch(/ [1-9]\d+ TypeScript blocks, .* 0 faults/);
  });

  test("the types that its tests inferred are inferred still", async () => {
    const dir = userFolder();
    const source = readFileSync(join(release.dir, "test/types/inference.ts"), "utf8")
      .replaceAll("../../src/index.ts", "pgherald")
      .replace(/\.\.\/\.\.\/src\/([\w-]+)\.ts/g, "pgherald/$1");
    writeFileSync(join(dir, "inference.ts"), source);
    writeFileSync(join(dir, "tsconfig.json"), '{ "extends": "../../tsconfig.json", "include": ["."] }');
    expect(await node([TSC, "-p", dir])).toBe("");
  });

  test("a user's program from its tests runs", async () => {
    const program = join(userFolder(), "library.ts");
    cpSync(join(release.dir, "scripts/package/user/library.ts"), program);
    expect(await node([program], { DATABASE_URL: (await freshDatabase()).url })).toBe("library ok\n");
  });
});
