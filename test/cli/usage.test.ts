import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import manifest from "../../package.json" with { type: "json" };
import { freshDatabase } from "../support/database.ts";
import { closedPort, emptyFolder, run } from "./run.ts";

test("--help lists the commands with examples, and --version is the package's", async () => {
  const [help, ofCommand, version] = await Promise.all([
    run(["--help"]),
    run(["listen", "-h"]),
    run(["--version"]),
  ]);
  expect(help).toMatchObject({
    code: 0,
    stderr: "",
    stdout: expect.stringMatching(/dead-letters.*Examples:/s),
  });
  expect(ofCommand.stdout).toMatch(/--since.*Examples:\n {2}pgherald listen/s);
  expect(version).toEqual({ code: 0, stdout: `${manifest.version}\n`, stderr: "" });
});

test.each([
  [[], "Usage: pgherald"],
  [["lisen", "a"], "Did you mean listen?"],
  [["listen", "a", "--cuont", "1"], "Did you mean --count?"],
  [["listen", "a", "--count", "1.5"], "Use a whole number of at least 1"],
  [["lisen"], "There is no command 'lisen'."],
  [["listen"], "This command needs the argument <channel>."],
  [["bridge"], "This command needs the option --edge <url>."],
  [["init", "--table"], "--table needs a value."],
  [["serve", "--port", "x"], "'x' is not a valid value for --port. Use a whole number"],
  [["status", "x"], "status takes 0 arguments, but was given 1."],
  [["listen", "a.*", "--pattern"], "Add --durable"],
  [["notify", "x".repeat(64), "hi"], "at most 63 bytes"],
  [["dead-letters", "retry"], "Did you mean --retry?"],
  [["status"], "No database is named"],
  [["status", "--ulr=postgres://app:s3cret@db.invalid/a"], "postgres://app:***@db.invalid"],
])("%j is a usage error", async (args, words) => {
  const db = args[0] === "status" ? undefined : { url: `postgres://127.0.0.1:${closedPort}/none` };
  expect(await run(args, { db })).toEqual({ code: 2, stdout: "", stderr: expect.stringContaining(words) });
});

test("a wrong password fails with 1 and the cause, and is not shown", async () => {
  const db = await freshDatabase();
  const url = Object.assign(new URL(db.url), { password: "s3cret" }).href;
  const { code, stdout, stderr } = await run(["status", "--url", url]);
  expect({ code, stdout }).toEqual({ code: 1, stdout: "" });
  expect(stderr).toMatch(/^error: .*password authentication failed.*CONNECTION_FAILED/);
  expect(stderr).not.toContain("s3cret");
});

test("the database is reached through PG* variables in a UTF-16 .env", async () => {
  const db = await freshDatabase();
  const { hostname, port, username, password } = new URL(db.url);
  const cwd = emptyFolder();
  const text = `\uFEFFPGHOST=${hostname}\r\nPGPORT="${port}"\r\nexport PGUSER=${username}\r\nPGDATABASE=${db.name}\r\n`;
  writeFileSync(join(cwd, ".env"), text, "utf16le");
  expect(await run(["install"], { cwd, env: { PGPASSWORD: password } })).toMatchObject({ code: 0 });
  expect(await db.query("select from pg_namespace where nspname = 'herald'")).toHaveLength(1);
});
