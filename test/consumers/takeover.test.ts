// A member that freezes loses its group when its lease ends.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { fileURLToPath } from "node:url";
import postgres from "postgres";
import { expect, onTestFinished, test } from "vitest";
import { postgresDriver } from "../../src/postgres.ts";
import { logDatabase } from "../support/durable.ts";
import { onEachServer } from "../support/versions.ts";
import { member } from "./member.ts";

onEachServer((clusterUrl) => {
  test("on postgres.js, a standby takes over from a member that froze with a query in flight", async () => {
    const db = await logDatabase(clusterUrl());
    await db.publish("c", "1");
    const program = fileURLToPath(new URL("frozen-member.ts", import.meta.url));
    const frozen = spawn(process.execPath, [program, db.url], { stdio: ["ignore", "pipe", "inherit"] });
    onTestFinished(() => void frozen.kill("SIGKILL"));
    await once(frozen.stdout, "data");

    const standby = await member(db.url, { pollMs: 50 });
    await db.publish("c", "2");
    await expect.poll(() => standby.handled.at(-1)).toBe("2");
    expect(frozen.exitCode).toBeNull();
  });
});

test("on postgres.js, quotes, backslashes and placeholders in a message stay text", async () => {
  const db = await logDatabase();
  await db.query(`alter database ${db.name} set standard_conforming_strings = off`);
  await db.query(`alter database ${db.name} set backslash_quote = off`);
  const sql = postgres(db.url);
  onTestFinished(() => sql.end());
  const text = `it's \\' \\\\ $1 $& $$ "x" \n; --`;
  const handler = () => Promise.reject(new Error(text));
  await member(postgresDriver(sql), { group: text, channels: text, maxAttempts: 1, handler });
  await db.publish(text, text);
  await expect
    .poll(() => db.query("select group_name, channel, payload, error from herald.dead_letters"))
    .toEqual([{ group_name: text, channel: text, payload: text, error: text }]);
});
