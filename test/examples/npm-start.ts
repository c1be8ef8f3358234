// Runs the real `npm start` as a terminal does: in a process group of its own.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { chmodSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

export function npmStart(env: Record<string, string> = {}) {
  // A temporary folder of its own shows what it leaves, and names its processes.
  const temp = mkdtempSync(join(tmpdir(), "pgherald-start-"));
  chmodSync(temp, 0o755);
  const npm = spawn("npm", ["start"], {
    cwd: new URL("../..", import.meta.url),
    env: { ...process.env, DATABASE_URL: "", TMPDIR: temp, NODE_DISABLE_COMPILE_CACHE: "1", ...env },
    detached: true,
  });
  let output = "";
  /** Resolves once npm has exited, and so has every process that shares its output. */
  const ended = once(npm, "close").then(([code]) => code);
  const live = new Promise<{ page: string; edge: string; database: string; sample: string }>(
    (resolve, reject) => {
      for (const stream of [npm.stdout, npm.stderr]) {
        stream.on("data", (chunk) => {
          output += chunk;
          const [, page, edge, database, sample] =
            /^Page: (http:\S+)\nEdge: (ws:\S+\/ws)\nDatabase: (postgres:\S+)\n[\s\S]*-c "(insert .*)"\n/m.exec(
              output,
            ) ?? [];
          if (sample) resolve({ page, edge, database, sample });
        });
      }
      ended.then(() => reject(new Error(`npm start ended:\n${output}`)));
    },
  );
  live.catch(() => {});
  const pressCtrlC = (): void => void process.kill(-Number(npm.pid), "SIGINT");
  return {
    npm,
    temp,
    live,
    ended,
    pressCtrlC,
    get output() {
      return output;
    },
    async dispose() {
      if (npm.exitCode === null && npm.signalCode === null) pressCtrlC();
      await ended;
      rmSync(temp, { recursive: true, force: true });
    },
  };
}
