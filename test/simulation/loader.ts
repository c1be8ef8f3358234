// Turns this process into a simulation: loads the library with a stand-in for `ws`, and replaces the globals.
import { registerHooks } from "node:module";
import type { Mutation } from "./mutations.ts";
import type { runTrial } from "./trial.ts";

const WS = new URL("runtime/ws.ts", import.meta.url).href;

/** Call it once, before anything has imported the library. It throws if `mutation` no longer fits the source. */
export async function loadSimulation(mutation?: Mutation): Promise<typeof runTrial> {
  const unmade = new Set(mutation?.edits);
  registerHooks({
    resolve: (specifier, context, next) => next(specifier === "ws" ? WS : specifier, context),
    load(url, context, next) {
      const loaded = next(url, context);
      for (const edit of unmade) {
        const parts = url.endsWith(`/${edit.file}`) ? String(loaded.source).split(edit.text) : [];
        if (parts.length !== 2) continue;
        loaded.source = parts.join(edit.replacement);
        unmade.delete(edit);
      }
      return loaded;
    },
  });
  const trial = await import("./trial.ts");
  for (const { file, text } of unmade)
    throw new Error(`${file} does not have "${text}" exactly once. Update test/simulation/mutations.ts.`);
  (await import("./runtime/globals.ts")).replaceGlobals();
  return trial.runTrial;
}
