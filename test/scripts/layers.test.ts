import { globSync, readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { importCycles, layerFaults } from "../../scripts/layers.ts";

test("every import in the source respects the layers", () => {
  const paths = globSync("{src,edge}/**/*.{ts,tsx}").map((path) => path.replaceAll("\\", "/"));
  expect(paths).toContain("src/core/feed/feed.ts");
  expect(paths.flatMap((path) => layerFaults(path, readFileSync(path, "utf8")))).toEqual([]);
  expect(importCycles(new Map(paths.map((path) => [path, readFileSync(path, "utf8")])))).toEqual([]);
});

test("a cycle of imports is found, also through a type", () => {
  const sources = {
    "src/a.ts": 'import { b } from "./x/b.ts";',
    "src/x/b.ts": 'import type { A } from "../a.ts";',
  };
  expect(importCycles(new Map(Object.entries(sources)))).toEqual(["src/a.ts > src/x/b.ts > src/a.ts"]);
});

test.for([
  ["src/core/a.ts", 'import { once } from "node:events";', "must run without Node"],
  ["src/gateway/a.ts", 'import type { Server } from "http";', "must run without Node"],
  ["src/client.ts", 'const { randomUUID } = await import("node:crypto");', "must run without Node"],
  ["edge/hub/a.ts", 'import "node:fs";', "must run without Node"],
  ["src/gateway/a.ts", 'import { DurableObject } from "cloudflare:workers";', "Cloudflare's modules"],
  ["src/server/a.ts", '/// <reference types="@cloudflare/workers-types" />', "Cloudflare's modules"],
  ["src/live/a.ts", 'import pg, { type Pool } from "pg";', "not listed as portable"],
  ["src/gateway/a.ts", 'export * from "../drivers/pg.ts";', "must run anywhere"],
  ["src/core/a.ts", 'import {\n  a,\n  type B,\n} from "../protocol/parse.ts";', "not in a layer below"],
  ["src/client/a.ts", 'export type { A } from "../gateway/core.ts";', "not in a layer below"],
  ["src/log/deep/a.ts", 'type A = import("../../index.ts").A;', "not in a layer below"],
  ["src/cli/a.ts", 'import * as edge from "../../edge/index.ts";', "not in a layer below"],
  ["src/cli/a.ts", 'import { freePort } from "../../dev/ports.ts";', "not in a layer below"],
  ["src/utils/a.ts", "", "give utils a layer"],
])("%s may not say %j", ([path, source, fault]) => {
  expect(layerFaults(path, source)).toEqual([expect.stringContaining(fault)]);
});

test.for([
  ["src/gateway/a.ts", 'import { a } from "../core/a.ts";\nimport { b } from "jose/errors";'],
  ["src/client.ts", 'export { a } from "./client/a.ts";'],
  ["edge/a.ts", 'import { DurableObject } from "cloudflare:workers";'],
  ["src/core/a.ts", "export const advice = 'Import it from \"pg\".';"],
])("%s may say %j", ([path, source]) => {
  expect(layerFaults(path, source)).toEqual([]);
});
