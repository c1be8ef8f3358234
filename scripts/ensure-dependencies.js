// Installs the dependencies of the root, and of each folder that is named as an argument, when a clone lacks them.
// It is plain JavaScript because it runs on the machine's own Node.
import { spawnSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";

for (const folder of [".", ...process.argv.slice(2)]) {
  const home = new URL(`../${folder}/`, import.meta.url);
  const { dependencies, devDependencies } = JSON.parse(readFileSync(new URL("package.json", home), "utf8"));
  const isMissing = (name) => !existsSync(new URL(`node_modules/${name}/package.json`, home));
  if (!Object.keys({ ...dependencies, ...devDependencies }).some(isMissing)) continue;

  console.error("Installing dependencies, which takes a minute the first time…");
  const { status } = spawnSync("npm", ["ci", "--include=dev", "--loglevel=error"], {
    cwd: home,
    stdio: ["ignore", 2, 2],
    shell: process.platform === "win32",
  });
  if (status !== 0) process.exit(status ?? 1);
}
