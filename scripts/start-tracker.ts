// `npm start` in examples/tracker: builds it, and runs it on a temporary database unless DATABASE_URL names one.
import { spawnSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { freePort } from "../dev/ports.ts";
import { startPostgres } from "../dev/postgres.ts";

const home = new URL("../examples/tracker/", import.meta.url);
const { env } = process;
env.NEXT_TELEMETRY_DISABLED ??= "1";
const { status } = spawnSync(process.execPath, ["node_modules/next/dist/bin/next", "build"], {
  cwd: home,
  stdio: "inherit",
});
if (status !== 0) process.exit(status ?? 1);

env.HERALD_JWT_SECRET ||= randomBytes(32).toString("base64url");
env.PORT ||= `${await freePort(3000)}`;
if (!env.DATABASE_URL) {
  env.DATABASE_URL = (await startPostgres()).url;
  console.log(`The database is ${env.DATABASE_URL}. Ctrl-C deletes it.`);
  // Exiting stops Postgres and removes its files. Nothing is kept, so the server need not close first.
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => process.exit());
  // Ctrl-C reaches Postgres too, and Node hears of the lost connection before it handles the signal.
  const { error } = console;
  console.error = (...parts) => void setTimeout(error, 100, ...parts);
}
await import(new URL("server.ts", home).href);
