// Builds dist/: ES modules and CommonJS with types for each, the client as one file for a plain page, and the inspector.
import { execFile } from "node:child_process";
import { chmodSync, globSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join, sep } from "node:path";
import { promisify } from "node:util";
import { build, transform } from "esbuild";
import * as migrations from "../src/schema/migrations.ts";

process.chdir(join(import.meta.dirname, ".."));

const read = (path: string): string => readFileSync(path, "utf8");

function write(path: string, text: string): void {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text);
}

/** Makes a declaration file need nothing of the user's compiler options. */
function portable(declarations: string): string {
  // The compiler rewrites ".ts" to ".js" in code, but not in declarations.
  const text = declarations
    .replace(/((?:from |import[ (])"\.[^"]*)\.ts"/g, '$1.js"')
    // A default import of pg would need esModuleInterop.
    .replace(/^import (type )?pg from "pg";/m, 'import type * as pg from "pg";');
  return /asyncDispos/i.test(text) ? `/// <reference lib="esnext.disposable" />\n${text}` : text;
}

/** One module for each source file, so that all entry points share one copy of the core. */
async function compile(): Promise<void> {
  // Types are `npm run typecheck`'s to check. This runs on every `npm ci`, and must be quick.
  const flags = ["--noEmit", "false", "--noCheck", "--declaration", "--rootDir", ".", "--outDir", "dist/esm"];
  for (const project of ["edge", "tsconfig.browser.json", "tsconfig.json"]) {
    await promisify(execFile)(process.execPath, ["node_modules/typescript/bin/tsc", "-p", project, ...flags]);
  }
  for (const path of globSync("dist/esm/**/*.d.ts")) {
    if (path.startsWith(join("dist/esm/src/cli/"))) rmSync(path);
    else write(path, portable(read(path)));
  }
  chmodSync("dist/esm/src/cli/main.js", 0o755);
}

/** A user's bundler leaves sql/ behind, so the text goes into the module that would read it. */
function inlineSql(): void {
  const lines = Object.entries(migrations).map(
    ([name, value]) => `export const ${name} = ${JSON.stringify(value, null, 2)};\n`,
  );
  write("dist/esm/src/schema/migrations.js", `// The files of sql/, as text.\n${lines.join("")}`);
}

/** The CLI and the Worker are never required, so only the library is converted. */
async function convertToCommonJs(): Promise<void> {
  for (const path of globSync("**/*.{js,d.ts}", { cwd: "dist/esm/src", exclude: ["cli/**"] })) {
    const text = read(join("dist/esm/src", path));
    const toRoot = "../".repeat(path.split(sep).length - 1) || "./";
    const options = { format: "cjs", platform: "node", target: "node20", logLevel: "warning" } as const;
    const code = path.endsWith(".js") ? (await transform(text, options)).code : text;
    write(join("dist/cjs", path), code.replaceAll('require("jose")', `require("${toRoot}jose.js")`));
  }
  // jose is an ES module only, which Jest and early releases of Node 20 cannot require.
  await build({
    stdin: { contents: 'export * from "jose";', resolveDir: "." },
    outfile: "dist/cjs/jose.js",
    banner: { js: `/*! jose\n\n${read("node_modules/jose/LICENSE.md")}*/` },
    bundle: true,
    minifyWhitespace: true,
    format: "cjs",
    platform: "node",
    target: "node20",
  });
  write("dist/cjs/package.json", `${JSON.stringify({ type: "commonjs", sideEffects: false })}\n`);
  // What pg-listen does: `require` gives the function itself, and its `default` is the function too.
  const entry = "dist/cjs/pg-listen.js";
  write(entry, `${read(entry)}module.exports = Object.assign(module.exports.default, module.exports);\n`);
}

/** React goes into the page's script, so that the package need not depend on it. */
async function bundleInspector(): Promise<void> {
  const page = "src/cli/inspector/page";
  rmSync(join("dist/esm", page), { recursive: true });
  await build({
    entryPoints: ["main.tsx", "main.css", "index.html", "icon.svg"].map((name) => join(page, name)),
    outdir: "dist/inspector",
    loader: { ".html": "copy", ".svg": "copy" },
    banner: { js: `/*! React\n\n${read("node_modules/react/LICENSE")}*/` },
    jsx: "automatic",
    bundle: true,
    minify: true,
    format: "esm",
    target: "es2022",
  });
}

rmSync("dist", { recursive: true, force: true });
await compile();
inlineSql();
await convertToCommonJs();
await bundleInspector();
await build({
  entryPoints: ["src/client.ts"],
  outfile: "dist/browser/pgherald.js",
  bundle: true,
  minify: true,
  format: "esm",
  target: "es2022",
});
