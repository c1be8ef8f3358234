// Type-checks the manual's TypeScript blocks and examples/ against the built package, and follows relative links.
// With arguments, it checks only those pages.
import { spawnSync } from "node:child_process";
import { existsSync, globSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join, relative, resolve } from "node:path";
import { linkChecker } from "./links.ts";
import { type Block, parsePage } from "./markdown.ts";

process.chdir(join(import.meta.dirname, ".."));

const ES = ["es2023", "esnext.disposable"];
const RUNTIMES = {
  node: { lib: ES, types: ["node"] },
  browser: { lib: [...ES, "dom"], types: [] },
  both: { lib: [...ES, "dom"], types: ["node"] },
  worker: { lib: ES, types: ["@cloudflare/workers-types"] },
};

/** A block runs where its imports do. */
function runtimeOf({ code, language }: Block): keyof typeof RUNTIMES {
  if (/"(pgherald\/edge|cloudflare:\w+)"/.test(code)) return "worker";
  if (language !== "tsx" && !/"pgherald\/(client|react)"/.test(code)) return "node";
  return /"(pgherald|pg|ws|node:[\w/]+)"/.test(code) ? "both" : "browser";
}

/** Gives the compiler's complaints, and the files that it read. */
function typecheck(project: string): { errors: string[]; files: string[] } {
  const args = ["node_modules/typescript/bin/tsc", "-p", project, "--pretty", "false", "--listFiles"];
  const { status, stdout, stderr } = spawnSync(process.execPath, args, { encoding: "utf8" });
  const lines = (stdout + stderr).split(/\r?\n/).filter(Boolean);
  const errors = lines.filter((line) => !existsSync(line));
  if (status !== 0 && !errors.length) errors.push(`tsc failed on ${project}.`);
  return { errors, files: lines.filter((line) => existsSync(line)).map((file) => resolve(file)) };
}

function checkBlocks(blocks: (Block & { path: string })[]): string[] {
  // Inside the package, so that "pgherald" resolves through its own `exports`, as it does for a user.
  mkdirSync(".cache", { recursive: true });
  const home = mkdtempSync(".cache/docs-");
  try {
    return [...Map.groupBy(blocks, runtimeOf)].flatMap(([runtime, group]) => {
      const dir = join(home, runtime);
      mkdirSync(dir);
      for (const [index, { line, code, language }] of group.entries()) {
        // The blank lines give each error its line in the page.
        writeFileSync(join(dir, `${index}.${language === "tsx" ? "tsx" : "ts"}`), "\n".repeat(line) + code);
      }
      const compilerOptions = {
        ...RUNTIMES[runtime],
        jsx: "react-jsx",
        moduleDetection: "force",
        noUnusedLocals: false,
        noUnusedParameters: false,
      };
      const config = { extends: resolve("tsconfig.base.json"), compilerOptions, include: ["."] };
      writeFileSync(join(dir, "tsconfig.json"), JSON.stringify(config));
      return typecheck(dir).errors.map((error) =>
        error.replace(
          /^\S*?(\d+)\.tsx?\((\d+),\d+\)/,
          (_, index, line) => `${group[index]?.path}:${line} (${runtime})`,
        ),
      );
    });
  } finally {
    rmSync(home, { recursive: true });
  }
}

/** Two examples need dependencies of their own, so `check:ecosystem` and `check:tracker` check their types. */
const examples = (pattern: string): string[] =>
  globSync(`examples/${pattern}`, { exclude: ["examples/ecosystem", "examples/tracker"] });

function checkExamples(): string[] {
  const results = examples("**/tsconfig.json").map(typecheck);
  const checked = new Set(results.flatMap(({ files }) => files));
  const missed = examples("**/*.{ts,tsx}").filter((file) => !checked.has(resolve(file)));
  return [
    ...results.flatMap(({ errors }) => errors),
    ...missed.map((file) => `${file}: no tsconfig.json includes it.`),
  ];
}

const chosen = process.argv.slice(2).map((path) => relative(".", path));
const paths = chosen.length
  ? chosen
  : globSync(["README.md", "{docs,examples,bench}/**/*.md"], { exclude: ["**/node_modules"] });
const pages = paths.map((path) => ({ path, ...parsePage(readFileSync(path, "utf8")) }));
const blocks = pages.flatMap(({ path, blocks }) =>
  blocks.filter(({ language }) => /^(tsx?|typescript)$/.test(language)).map((block) => ({ ...block, path })),
);
const links = pages.flatMap(({ path, links }) => links.map((link) => ({ ...link, path })));

const linkFault = linkChecker(".");
const faults = [
  ...checkBlocks(blocks),
  ...(chosen.length ? [] : checkExamples()),
  ...links.flatMap(({ path, line, target }) => {
    const fault = linkFault(path, target);
    return fault ? [`${path}:${line}: the link ${target} leads to ${fault}.`] : [];
  }),
];
for (const fault of faults) console.error(fault);
console.log(
  `${pages.length} pages, ${blocks.length} TypeScript blocks, ${links.length} links: ${faults.length} faults.`,
);
process.exitCode = faults.length ? 1 : 0;
