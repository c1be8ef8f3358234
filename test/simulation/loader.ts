// Turns this process into a simulation: loads the library with a stand-in for `ws`, and replaces the globals.
import { registerHooks } from "node:module";
import type { runTrial } from "./trial.ts";

const WS = new URL("runtime/ws.ts", import.meta.url).href;

/** Call it once, before anything has imported the library. */
export async function loadSimulation(): Promise<typeof runTrial> {
  registerHooks({
    resolve: (specifier, context, next) => next(specifier === "ws" ? WS : specifier, context),
  });
  const trial = await import("./trial.ts");
  (await import("./runtime/globals.ts")).replaceGlobals();
  return trial.runTrial;
}
