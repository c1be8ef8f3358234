// A bridge as a process of its own, which ends with the process that forked it.
import { startBridge } from "../../src/index.ts";
import { TIMING } from "./timing.ts";

process.on("disconnect", () => process.exit());
const { database, ...options } = JSON.parse(process.argv[2] as string);
const bridge = await startBridge(database, {
  ...TIMING,
  ...options,
  name: "chaos",
  lazy: true,
  drainTimeoutMs: 500,
  log: (entry) => process.send?.({ ...entry }),
});
process.on("SIGTERM", () => bridge.close().then(() => process.exit()));
