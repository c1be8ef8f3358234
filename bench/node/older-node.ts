// Runs a part of a benchmark on Node 20, which cannot run TypeScript.
import { spawnSync } from "node:child_process";
import { delimiter, join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { build } from "esbuild";

/** The machine's own Node 20, if it has one. */
export const findNode20 = (): string | undefined =>
  (process.env.PATH ?? "")
    .split(delimiter)
    .map((folder) => join(folder, "node"))
    .find((node) => spawnSync(node, ["--version"], { encoding: "utf8" }).stdout?.startsWith("v20."));

/** Bundles the module at `file` as JavaScript for Node 20. */
export async function bundleForNode20(file: URL): Promise<URL> {
  // The bundle lies two folders deep, as src/schema/ does, so that the module there still finds sql/.
  const outfile = join(import.meta.dirname, "../../.cache/bench/part.js");
  await build({
    entryPoints: [fileURLToPath(file)],
    outfile,
    bundle: true,
    packages: "external",
    platform: "node",
    format: "esm",
    target: "node20",
  });
  return pathToFileURL(outfile);
}
