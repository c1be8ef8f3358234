// The layers of the source, and the check that every import respects them.
import { isBuiltin } from "node:module";
import { posix } from "node:path";

/**
 * The lowest layer comes first, and a part may import only from layers below its own. A part is `edge/`, or a
 * folder of `src/` together with the entry point of the same name. Two folders of the core are parts of their own.
 */
const LAYERS = [
  ["core"],
  ["protocol"],
  ["history"],
  ["core/feed"],
  ["core/dispatch"],
  ["live", "questions"],
  ["client", "gateway"],
  ["room"],
  ["react", "tanstack-db", "drizzle", "testing", "drivers"],
  ["schema", "leader", "postgres", "pg-listen"],
  ["log"],
  ["connect", "consumers"],
  ["bridge"],
  ["server", "socket-io", "edge"],
  ["index"],
  ["cli"],
];

/** The parts that run in any runtime, each with the packages that it may use, which are portable too. */
const PORTABLE: Record<string, string[]> = {
  core: ["@standard-schema/spec"],
  "core/feed": [],
  "core/dispatch": [],
  protocol: [],
  live: ["@standard-schema/spec", "fast-equals", "lru-cache"],
  history: [],
  questions: [],
  client: [],
  room: [],
  gateway: ["jose", "lru-cache"],
  react: ["react"],
  drizzle: ["drizzle-orm"],
  testing: [],
  "tanstack-db": ["@tanstack/db"],
};

const IMPORT = new RegExp(
  [
    /^(?:import|export)\s(?:[\w$*,\s]|\{[^}]*\})*?\bfrom\s*"([^"]+)"/,
    /^import\s*"([^"]+)"/,
    /\b(?:import|require)\(\s*"([^"]+)"/,
    /^\/\/\/ <reference types="([^"]+)"/,
  ]
    .map(({ source }) => source)
    .join("|"),
  "gm",
);

const importsOf = (source: string): string[] =>
  [...source.matchAll(IMPORT)].map((match) => match.slice(1).find(Boolean) as string);

function partOf(path: string): string {
  const [top = "", name = "", inner] = path.split("/");
  if (PORTABLE[`${name}/${inner}`]) return `${name}/${inner}`;
  return top === "src" ? name.replace(/\.tsx?$/, "") : top;
}

const layerOf = (part: string): number => LAYERS.findIndex((layer) => layer.includes(part));

function faultOfImport(path: string, specifier: string): string | undefined {
  const part = partOf(path);
  const packages = PORTABLE[part];
  if (specifier.startsWith(".")) {
    const target = partOf(posix.join(posix.dirname(path), specifier));
    if (target === part) return undefined;
    if (packages && !PORTABLE[target]) return `${part} must run anywhere, and ${target} does not`;
    // No user of the library has Cloudflare's modules, so the edge is below nothing.
    const isBelow = target !== "edge" && layerOf(target) >= 0 && layerOf(target) < layerOf(part);
    return isBelow ? undefined : `${target} is not in a layer below ${part}`;
  }
  if (/^(cloudflare:|@cloudflare\/)/.test(specifier)) {
    return part === "edge" ? undefined : "only edge/ may use Cloudflare's modules";
  }
  if (isBuiltin(specifier) && (packages || part === "edge")) return `${part} must run without Node`;
  if (packages && !packages.some((name) => `${specifier}/`.startsWith(`${name}/`))) {
    return `${part} must run anywhere, and that package is not listed as portable in scripts/layers.ts`;
  }
  return undefined;
}

/** Every import of one file that breaks the layers. `path` is relative to the checkout, with forward slashes. */
export function layerFaults(path: string, source: string): string[] {
  if (layerOf(partOf(path)) < 0) return [`${path}: give ${partOf(path)} a layer in scripts/layers.ts.`];
  return importsOf(source).flatMap((specifier) => {
    const fault = faultOfImport(path, specifier);
    return fault ? [`${path} imports ${specifier}, but ${fault}.`] : [];
  });
}

/** The cycles among the imports of `sources`, which are given by their paths. Imports of types count too. */
export function importCycles(sources: ReadonlyMap<string, string>): string[] {
  const cycles: string[] = [];
  const finished = new Set<string>();
  const visit = (path: string, trail: readonly string[]): void => {
    if (trail.includes(path)) cycles.push([...trail.slice(trail.indexOf(path)), path].join(" > "));
    else if (!finished.has(path)) {
      for (const specifier of importsOf(sources.get(path) ?? ""))
        if (specifier.startsWith(".")) visit(posix.join(posix.dirname(path), specifier), [...trail, path]);
      finished.add(path);
    }
  };
  for (const path of sources.keys()) visit(path, []);
  return cycles;
}
