// Lists what a build's type declarations offer, one fact a line, so that two builds can be compared as sets.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { API, type Checker, SymbolFlags, type Symbol as TsSymbol, type Type } from "typescript/sync";
import type { Build } from "../../scripts/releases/release.ts";

/** Deep enough for `connect().listen(2).since`. Anything deeper is reached from an exported type of its own. */
const MAX_DEPTH = 5;

/** Each file of the package's `exports`, by its entry point and conditions, such as `./client import types`. */
export function exportedFiles({ dir }: Build): Map<string, string> {
  const flatten = (name: string, target: string | object): [string, string][] =>
    typeof target === "string"
      ? [[name.trim(), join(dir, target)]]
      : Object.entries(target).flatMap(([key, inner]) => flatten(`${name} ${key}`, inner));
  return new Map(flatten("", JSON.parse(readFileSync(join(dir, "package.json"), "utf8")).exports));
}

const isOurs = (symbol: TsSymbol): boolean =>
  symbol.declarations.some(
    ({ path }) => /\/dist\/(esm|cjs)\//.test(path) && !path.includes("/node_modules/"),
  );

/** A union gives the facts of each member, so a type that has only been widened keeps all of its facts. */
function* factsOf(
  checker: Checker,
  path: string,
  declared: Type | undefined,
  depth: number,
): Generator<string> {
  yield path;
  if (!declared || depth > MAX_DEPTH) return;
  const type = checker.getAwaitedType(declared) ?? declared;
  if (type.isUnionType()) {
    for (const member of type.getTypes()) yield* factsOf(checker, path, member, depth);
    return;
  }
  if (type.isLiteralType() || type.isIntrinsicType()) {
    yield `${path}: ${checker.typeToString(type)}`;
    return;
  }
  for (const member of type.getProperties().filter(isOurs)) {
    // The name of a member such as Symbol.asyncDispose ends in a number that differs from run to run.
    const name = member.name.replace(/@\d+$/, "");
    yield* factsOf(checker, `${path}.${name}`, checker.getTypeOfSymbol(member), depth + 1);
  }
  for (const signature of [...type.getCallSignatures(), ...type.getConstructSignatures()]) {
    for (const [place, parameter] of signature.getParameters().entries()) {
      yield* factsOf(checker, `${path}(${place})`, checker.getTypeOfSymbol(parameter), depth + 1);
    }
    yield* factsOf(checker, `${path}()`, checker.getReturnTypeOfSignature(signature), depth + 1);
  }
}

/** Every exported name with its members, parameters, results, and the literals and primitives that they allow. */
export function declaredFacts(build: Build): Set<string> {
  const entries = [...exportedFiles(build)].filter(([name]) => /^\S+ (import )?types$/.test(name));
  const api = new API({ cwd: build.dir });
  try {
    const program = api.createProgram(
      entries.map(([, file]) => file),
      { strict: true, skipLibCheck: true, types: [] },
    );
    const { checker } = program.getProject();
    const facts = new Set<string>();
    for (const [name, file] of entries) {
      const module = checker.getSymbolOfSourceFile(file) as TsSymbol;
      for (const exported of checker.getExportsOfModule(module)) {
        const symbol = exported.flags & SymbolFlags.Alias ? checker.getAliasedSymbol(exported) : exported;
        const path = `${name.split(" ")[0]?.replace(".", "pgherald")} ${exported.name}`;
        const add = (kind: string, type: Type | undefined): void => {
          for (const fact of factsOf(checker, `${kind} ${path}`, type, 0)) facts.add(fact);
        };
        if (symbol.flags & SymbolFlags.Value) add("value", checker.getTypeOfSymbol(symbol));
        if (symbol.flags & SymbolFlags.Type) add("type", checker.getDeclaredTypeOfSymbol(symbol));
      }
    }
    return facts;
  } finally {
    api.close();
  }
}
