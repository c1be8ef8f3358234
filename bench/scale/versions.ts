// The two versions that the suite compares: the present source, which needs no build, and the latest release.
import { join } from "node:path";
import { type Build, buildRelease, CHECKOUT } from "../../scripts/releases/release.ts";

export type Version = "present" | "released";

export async function codeOf(version: Version): Promise<Pick<Build, "load"> & { edge: string }> {
  if (version === "present")
    return { load: (entry) => import(`../../src/${entry}.ts`), edge: join(CHECKOUT, "edge/index.ts") };
  const { load, dir } = await buildRelease();
  return { load, edge: join(dir, "dist/esm/edge/index.js") };
}
