// What a watch costs the writes to its table.
import type { Suite } from "../harness.ts";
import { againstHandWritten } from "./by-hand.ts";
import { againstRelease } from "./release.ts";

const suite: Suite = async (bench) => {
  await againstRelease(bench);
  await againstHandWritten(bench);
};

export default suite;
