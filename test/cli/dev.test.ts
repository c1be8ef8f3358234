// How `pgherald dev` treats its child, with a stand-in for wrangler. `npm run check:package` runs the real one.
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { emptyFolder, jsonLines, run, start } from "./run.ts";

/** A project in direct mode, which needs no bridge and so no database. */
function projectWith(wrangler: string) {
  const cwd = emptyFolder();
  const home = join(cwd, "node_modules/wrangler");
  mkdirSync(home, { recursive: true });
  writeFileSync(join(home, "package.json"), JSON.stringify({ bin: { wrangler: "main.cjs" } }));
  writeFileSync(join(home, "main.cjs"), wrangler);
  writeFileSync(join(cwd, ".dev.vars"), "HERALD_DATABASE_URL=postgres://127.0.0.1/none");
  return cwd;
}

test("dev says how to install wrangler, and ends with 1 and its words when wrangler does", async () => {
  expect(await run(["dev"])).toMatchObject({ code: 2, stderr: expect.stringContaining("npm install") });
  const cwd = projectWith(
    `console.error("\\x1b[31m[ERROR]\\x1b[0m", ...process.argv.slice(-2)); process.exit(3)`,
  );
  const { code, stdout, stderr } = await run(["dev", "--port", "0", "--", "--env", "staging"], { cwd });
  expect(jsonLines(stdout)).toMatchObject([
    { level: "error", source: "worker", message: "[ERROR] --env staging" },
  ]);
  expect({ code, stderr }).toEqual({ code: 1, stderr: expect.stringContaining("wrangler dev ended (3)") });
  expect(stderr).toContain("pgherald init --host cloudflare");
  writeFileSync(join(cwd, "wrangler.toml"), "");
  expect((await run(["dev", "--port", "0"], { cwd })).stderr).not.toContain("pgherald init");
});

test("dev is ready once the Worker answers, and Ctrl-C stops that too", async () => {
  const cwd = projectWith(`require("node:http")
    .createServer((_, response) => response.end('{"ok":true,"service":"pgherald"}'))
    .listen(process.argv.at(-1), "127.0.0.1")`);
  const dev = start(["dev", "--port", "0"], { cwd });
  await dev.says(/"event":"started".*\n/);
  const { url } = jsonLines(dev.output.stdout).at(-1);
  expect((await fetch(url)).ok).toBe(true);
  dev.child.kill("SIGINT");
  expect(await dev.ended).toMatchObject({ code: 0, stderr: "" });
  await expect(fetch(url)).rejects.toThrow();
});
