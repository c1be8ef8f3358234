// One trial as a process of its own, which sends its outcome to the process that forked it.
import { runTrial } from "./trial.ts";

// Exiting, unlike dying of the signal, stops the servers.
for (const event of ["SIGINT", "SIGTERM", "disconnect"]) process.on(event, () => process.exit(130));
process.send?.(await runTrial(JSON.parse(process.argv[2] as string)), () => process.exit());
