// Loads the code under trial from its source, which is the checkout's or a release's.
import { join } from "node:path";
import { pathToFileURL } from "node:url";

interface Modules {
  index: typeof import("../../src/index.ts");
  client: typeof import("../../src/client.ts");
  postgres: typeof import("../../src/postgres.ts");
}

export const load = <Name extends keyof Modules>(dir: string, entry: Name): Promise<Modules[Name]> =>
  import(pathToFileURL(join(dir, `src/${entry}.ts`)).href);
