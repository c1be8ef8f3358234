import { spawnSync } from "node:child_process";
import { expect, test } from "vitest";

test("listen, notify, the cache and the drop-in infer their types", () => {
  const { status, stdout } = spawnSync("tsc", ["-p", import.meta.dirname], { encoding: "utf8" });
  expect({ status, stdout }).toEqual({ status: 0, stdout: "" });
});
