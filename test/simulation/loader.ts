// Changes what Node loads: a stand-in for the `ws` package and, if one is asked for, a mutation of the source.
import { registerHooks } from "node:module";

const WS = new URL("runtime/ws.ts", import.meta.url).href;

/** Call it before the library is imported. */
export function hookModules(): void {
  registerHooks({
    resolve: (specifier, context, next) => next(specifier === "ws" ? WS : specifier, context),
  });
}
