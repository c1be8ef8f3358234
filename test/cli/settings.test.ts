// These tests only look the database up. They connect to nothing.
import { mkdirSync, writeFileSync } from "node:fs";
import { beforeEach, expect, onTestFinished, test } from "vitest";
import { findDatabase, requireBridgeSecret, requireDatabase } from "../../src/cli/input/settings.ts";
import { emptyFolder } from "./run.ts";

const url = (name) => `postgres://app:s3cret@db.invalid/${name}`;

beforeEach(() => {
  const [env, cwd] = [process.env, process.cwd()];
  process.chdir(emptyFolder());
  process.env = {};
  onTestFinished(() => {
    process.env = env;
    process.chdir(cwd);
  });
});

test("--url comes before DATABASE_URL, that before the PG* variables, and those before .env", () => {
  writeFileSync(".env", `DATABASE_URL=${url("file")}`);
  expect(findDatabase({})).toEqual({ target: url("file"), origin: "DATABASE_URL in .env" });
  process.env.PGHOST = "db.invalid";
  expect(findDatabase({})).toEqual({ target: undefined, origin: "the PG* variables" });
  process.env.DATABASE_URL = url("env");
  expect(findDatabase({})?.target).toBe(url("env"));
  expect(findDatabase({ url: ` ${url("flag")} ` })?.target).toBe(url("flag"));
});

test.each([
  ["a BOM", Buffer.from(`\uFEFFDATABASE_URL=${url("a")}\n`)],
  ["PowerShell's UTF-16", Buffer.from(`\uFEFF# note\r\n\r\nDATABASE_URL=${url("a")}\r\n`, "utf16le")],
  ["export and quotes", `export DATABASE_URL="${url("a")}" # local\n`],
  ["stray spaces", `  DATABASE_URL = '${url("a")}'  \r\n`],
  ["a line that is no setting", `just words\nDATABASE_URL=${url("a")}`],
])("a .env with %s reads like a clean one", (_, bytes) => {
  writeFileSync(".env", bytes);
  expect(findDatabase({})?.target).toBe(url("a"));
});

test.each([
  "DATABASE_URL=postgres://app:12#s3cret@db.invalid/a",
  "DATABASE_URL=postgres://app:#s3cret@db.invalid/a # local",
  "DATABASE_URL=postgres://db.invalid/a?password=12#s3cret",
  "DATABASE_URL=host=db.invalid password=12#s3cret",
  "PGHOST=db.invalid\nexport PGPASSWORD=12#s3cret",
  "PGHOST=db.invalid\nPGPASSWORD=#s3cret",
])("a password that a # cuts short is refused in %j", (text) => {
  writeFileSync(".env", text);
  expect(() => findDatabase({})).toThrow(/^(?!.*s3cret).* in \.env has a # outside quotes/);
});

test.each([
  `DATABASE_URL=${url("a")}#local`,
  `DATABASE_URL=${url("a")} # ask ops@example.com`,
  `DATABASE_URL=postgres://app:12#3@db.invalid/a\nDATABASE_URL=${url("a")}`,
  `PGPASSWORD=unused#1\nDATABASE_URL=${url("a")}`,
])("a # that cuts nothing needed is a comment in %j", (text) => {
  writeFileSync(".env", text);
  expect(findDatabase({})?.target).toBe(url("a"));
});

test("PG* variables in .env fill in what the environment lacks, and nothing else is taken from it", () => {
  process.env.PGUSER = "me";
  writeFileSync(".env", "PGHOST=db.invalid\nPGUSER=other\nNODE_OPTIONS=--inspect");
  expect(findDatabase({})?.origin).toBe("the PG* variables in .env");
  expect(process.env).toEqual({ PGHOST: "db.invalid", PGUSER: "me" });
});

test("a broken .env is an error only when it is needed", () => {
  writeFileSync(".env", Buffer.from("A=1\nB=caf\xe9", "latin1"));
  expect(findDatabase({ url: url("a") })?.target).toBe(url("a"));
  expect(() => findDatabase({})).toThrow(/Line 2 of .env/);
});

test("no database is guessed, even with a folder named .env", () => {
  mkdirSync(".env");
  expect(() => requireDatabase({})).toThrow(/No database is named/);
});

test.each(["", "mysql://app:s3cret@db.invalid/a", `postgres://app:s3cret@$\{HOST}/a`])(
  "the URL %j is refused without being repeated",
  (bad) => {
    expect(() => findDatabase({ url: bad })).toThrow(/^--url (?!.*s3cret)/);
  },
);

test("the secret in .dev.vars is used for a local Worker only", () => {
  writeFileSync(".dev.vars", "HERALD_BRIDGE_SECRET=local");
  expect(requireBridgeSecret(new URL("http://localhost:8787"))).toEqual({
    value: "local",
    origin: ".dev.vars",
  });
  expect(() => requireBridgeSecret(new URL("https://localhost.invalid"))).toThrow(/is not set/);
});
