// A real nginx on loopback, in front of a test's server.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { chmodSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { freePort } from "./ports.ts";
import { findProgram, scratchFolder, unprivilegedUser } from "./programs.ts";

/** `undefined` when it is not installed, for `skipIf`. */
export const nginxPath = findProgram(["nginx"], ["/usr/sbin"]);

/** Gives the URL of an nginx that has `directives` in its one server, and stops with the test. */
export async function startNginx(directives: string): Promise<string> {
  const home = scratchFolder("pgherald-nginx-");
  const port = await freePort();
  const folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(
    (name) => `${name}_temp_path ${home};`,
  );
  writeFileSync(
    join(home, "nginx.conf"),
    `daemon off; master_process off; pid ${home}/pid; events {}
     http { access_log off; ${folders.join(" ")} server { listen 127.0.0.1:${port}; ${directives} } }`,
  );
  chmodSync(home, 0o777);
  const child = spawn(nginxPath as string, ["-p", home, "-c", "nginx.conf", "-e", "error.log"], {
    ...unprivilegedUser(),
    stdio: "inherit",
  });
  const exited = once(child, "exit");
  onTestFinished(async () => {
    child.kill("SIGKILL");
    await exited;
    rmSync(home, { recursive: true });
  });
  const url = `http://127.0.0.1:${port}`;
  await expect.poll(() => fetch(url).then(({ headers }) => headers.get("Server"))).toContain("nginx");
  return url;
}
