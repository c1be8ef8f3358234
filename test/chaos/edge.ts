// Starts the Worker with a proxy between its Hubs and Gateways, and backs up and restores the Hubs' storage.
import { cpSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { freePort } from "../../dev/ports.ts";
import { type FaultProxy, startProxy } from "../../dev/proxy.ts";
import { type LocalWorker, startWorker } from "../../dev/worker.ts";
import type { Journal } from "./journal.ts";

/** What workerd prints whenever it starts or a socket drops. */
const ROUTINE_OUTPUT = /^$|^stack: |: disconnected: |compatibility flag/;

export interface Edge {
  readonly worker: LocalWorker;
  /** Carries every link and call between a Hub and a Gateway. */
  readonly betweenObjects: FaultProxy;
  /** Copies the storage of every Hub, as a crash would leave it. */
  backUpHubs(): void;
  /** Puts the last backup in place. The Worker must be killed first. */
  restoreHubs(): void;
}

export async function startEdge(
  codeDir: string,
  vars: Record<string, string>,
  stack: AsyncDisposableStack,
  journal: Journal,
): Promise<Edge> {
  const home = mkdtempSync(join(tmpdir(), "pgherald-edge-"));
  stack.defer(() => rmSync(home, { recursive: true }));
  const main = join(home, "main.js");
  writeFileSync(
    main,
    `import * as edge from ${JSON.stringify(join(codeDir, "edge/index.ts"))};
    import { throughProxy } from ${JSON.stringify(join(import.meta.dirname, "proxied-edge.js"))};
    const wrapped = throughProxy(edge);
    export const { Hub, Gateway } = wrapped;
    export default { fetch: wrapped.fetch };`,
  );
  const port = await freePort();
  const betweenObjects = await startProxy(`http://127.0.0.1:${port}`);
  stack.defer(betweenObjects.close);
  const worker = await startWorker({
    main,
    port,
    vars: { ...vars, CHAOS_PROXY: `http://127.0.0.1:${betweenObjects.port}` },
    onOutput(text) {
      for (const line of text.split("\n")) if (!ROUTINE_OUTPUT.test(line)) journal.note("worker", line);
    },
  });
  stack.defer(worker.destroy);

  const [storage, backup] = [join(worker.storageDir, "Hub"), join(home, "backup")];
  const replace = (to: string, from: string): void => {
    rmSync(to, { recursive: true, force: true });
    cpSync(from, to, { recursive: true });
  };
  return {
    worker,
    betweenObjects,
    backUpHubs() {
      const pid = worker.pid as number;
      process.kill(pid, "SIGSTOP");
      try {
        replace(backup, storage);
      } finally {
        process.kill(pid, "SIGCONT");
      }
    },
    restoreHubs: () => replace(storage, backup),
  };
}
