// Saves the install script where each migration tool looks for it, and generates Prisma's client.
// In your own project, run `pgherald install --print` once and commit the file.
import { execSync } from "node:child_process";
import { mkdirSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";

const script = execSync("pgherald install --print");
for (const file of [
  "herald.sql",
  "drizzle/migrations/0001_herald.sql",
  "prisma/migrations/1_herald/migration.sql",
]) {
  mkdirSync(dirname(file), { recursive: true });
  writeFileSync(file, script);
}
execSync("prisma generate", { env: { ...process.env, CHECKPOINT_DISABLE: "1" } });
