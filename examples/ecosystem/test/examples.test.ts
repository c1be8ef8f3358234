// Runs each example as a user would: as a process of its own, on the built package and an empty database.
import { execFile } from "node:child_process";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { freshDatabase } from "../../../test/support/database.ts";

const cwd = join(import.meta.dirname, "..");
const QUIET = { CHECKPOINT_DISABLE: "1", DO_NOT_TRACK: "1", DENO_NO_UPDATE_CHECK: "1", NO_COLOR: "1" };

/** Gives the lines that `command` prints. It fails unless the process ends by itself, with code 0. */
async function output(db, command) {
  const [program, ...args] = command.split(" ");
  const path = program === "node" ? process.execPath : join(cwd, "node_modules/.bin", program);
  const env = { ...QUIET, PATH: process.env.PATH, DENO_DIR: join(cwd, ".cache/deno"), DATABASE_URL: db.url };
  const { stdout } = await promisify(execFile)(path, args, { cwd, env, timeout: 50_000 });
  return stdout
    .split("\n")
    .map((line) => line.trim())
    .filter(Boolean);
}

test.each(["drivers/pg", "drivers/postgres-js", "drizzle/main", "kysely/main", "knex/main", "prisma/main"])(
  "%s hears only what it commits",
  async (name) => {
    const db = await freshDatabase();
    if (name === "prisma/main") await output(db, "prisma migrate deploy");
    expect(await output(db, `node ${name}.ts`)).toEqual([
      "Rolled back: too many seats",
      'Heard: {"title":"Carmen"}',
    ]);
    expect(await db.query("select title from tickets")).toEqual([{ title: "Carmen" }]);
    if (name.startsWith("drivers")) return;

    // A migration tool must pass the script on unchanged, in the bodies of its functions too.
    const reference = await freshDatabase();
    await output(reference, "pgherald install");
    const functions = `select proname, md5(prosrc) from pg_proc where pronamespace = 'herald'::regnamespace order by 1, 2`;
    expect(await db.query(functions)).toEqual(await reference.query(functions));
  },
);

test.each([
  ["tanstack-query", ["Shows: none", "Shows: Carmen", "Shows: Carmen, Tosca"]],
  ["trpc", ["subscribed", "message sent while the client was away"]],
  [
    "graphql",
    [
      '{"__typename":"Message","payload":"{\\"title\\":\\"Carmen\\"}"}',
      '{"__typename":"Gap","reason":"expired"}',
    ],
  ],
])("the %s example prints what it promises", async (name, lines) => {
  expect(await output(await freshDatabase(), `node ${name}.ts`)).toEqual(lines);
});

test.each(["bun --no-install", "deno run --allow-all --no-lock"])(
  "the package works under %s",
  async (runtime) => {
    expect(await output(await freshDatabase(), `${runtime} runtimes.ts`)).toEqual(
      ["pg", "postgres.js", "WebSocket", "consumer"].map((name) => `${name}: insert`),
    );
  },
);
