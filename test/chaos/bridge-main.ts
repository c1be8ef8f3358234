// A bridge as a process of its own, which ends with the process that forked it.
import { flushCompileCache } from "node:module";
import { load } from "./code.ts";
import { answerHeapRequests } from "./heap-gauge.ts";

process.on("disconnect", () => process.exit());
answerHeapRequests();
const { codeDir, database, ...options } = JSON.parse(process.argv[2] as string);
const { startBridge } = await load(codeDir, "index");
// Node writes the cache when it exits, and this process is usually killed.
flushCompileCache();
const bridge = await startBridge(database, {
  ...options,
  name: "chaos",
  lazy: true,
  drainTimeoutMs: 500,
  log: (entry) => process.send?.({ ...entry }),
});
process.on("SIGTERM", () => bridge.close().then(() => process.exit()));
