// The examples import "pgherald" by name, so they run on dist/, which `npm test` builds first.
import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { freshDatabase } from "../support/database.ts";

test.each(["pg", "postgres-js", "drizzle"])("the %s example hears only what it commits", async (name) => {
  const db = await freshDatabase();
  const env = { PATH: process.env.PATH, DATABASE_URL: db.url };
  const { stdout } = await promisify(execFile)(process.execPath, [`examples/transactions/${name}.ts`], {
    env,
  });
  expect(stdout).toBe('Rolled back: too many seats\nHeard: {"title":"Carmen"}\n');
  expect(await db.query("select title from tickets")).toEqual([{ title: "Carmen" }]);
});
