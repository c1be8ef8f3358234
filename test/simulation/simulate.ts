// Runs `npm run simulate` for a test. It needs a process of its own, since it replaces the globals.
import { execFile } from "node:child_process";
import { join } from "node:path";

export const simulate = (...flags: string[]): Promise<{ exitCode: unknown; output: string }> =>
  new Promise((resolve) => {
    const main = join(import.meta.dirname, "run.ts");
    execFile(process.execPath, [main, ...flags], { maxBuffer: Infinity }, (error, stdout, stderr) =>
      resolve({ exitCode: error ? error.code : 0, output: stdout + stderr }),
    );
  });
