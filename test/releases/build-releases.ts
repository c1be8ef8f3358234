// Builds every release before the test files start, so that they do not each build it.
import { buildRelease, RELEASES } from "../../scripts/releases/release.ts";

export default async function setup(): Promise<void> {
  for (const commit of RELEASES) await buildRelease(commit);
}
