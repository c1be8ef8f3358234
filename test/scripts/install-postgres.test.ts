// What the first run does on a system with no PostgreSQL. The package managers are stand-ins that note their calls.
import { spawnSync } from "node:child_process";
import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { emptyFolder } from "../cli/run.ts";

/** Runs `code` in a Node that finds only `programs`, each of which is the body of a shell script. */
function runWith(programs, code) {
  const bin = emptyFolder();
  for (const [name, body] of Object.entries({ sudo: 'exec "$@"', ...programs }))
    writeFileSync(join(bin, name), `#!/bin/sh\n${body}\n`, { mode: 0o755 });
  const script = `import * as get from "${new URL("../../dev/install-postgres.ts", import.meta.url)}"; ${code}`;
  return spawnSync(process.execPath, ["--input-type=module", "-e", script], {
    env: { PATH: bin },
    encoding: "utf8",
  });
}

test("it uses the package manager that the system has, and says so first", () => {
  const { stderr } = runWith({ dnf: 'echo "dnf ran: $*"' }, "get.installInSystem()");
  expect(stderr).toMatch(/Running: (sudo )?dnf install .*\ndnf ran: install --assumeyes postgresql-server/);
});

test("a download that fails is not taken for an install", () => {
  const home = join(emptyFolder(), "postgresql");
  const { stdout } = runWith(
    { "apt-get": "exit 100" },
    `console.log(get.unpackedByApt(${JSON.stringify(home)}))`,
  );
  expect([stdout.trim(), existsSync(join(home, "installed"))]).toEqual(["undefined", false]);
});
