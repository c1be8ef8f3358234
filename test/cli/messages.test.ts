import { expect, test } from "vitest";
import { pgbouncerPath, throughPgBouncer } from "../../dev/pgbouncer.ts";
import { freshDatabase } from "../support/database.ts";
import { hasTerminal, installedDatabase, jsonLines, overhear, run, start } from "./run.ts";

const HOSTILE = "\x1b]0;title\x07\x1b[2J\u009b31m\u202e\rforged\nline";

test("in a pipe, listen prints one JSON event a line, and ends at --count", async () => {
  const db = await freshDatabase();
  const listener = start(["listen", "Orders", "other", "--count", "4"], { db });
  await listener.says("Listening on Orders, other");
  const deep = "[".repeat(3990) + "]".repeat(3990);
  await db.query(
    `select pg_notify('Orders', '{"id": 9007199254740993}'), pg_notify('other', $1), pg_notify('other', ''),
       pg_notify('other', $2), pg_notify('other', 'one too many')`,
    [HOSTILE, deep],
  );
  const { code, stdout } = await listener.ended;
  expect(code).toBe(0);
  expect(stdout.replaceAll("\n", "")).not.toMatch(/[\p{Cc}\u202e]/u);
  expect(jsonLines(stdout)).toMatchObject([
    {
      type: "message",
      channel: "Orders",
      payload: '{"id": 9007199254740993}',
      data: { id: "9007199254740993" },
    },
    { channel: "other", payload: HOSTILE },
    { payload: "" },
    { payload: deep },
  ]);
});

test.skipIf(!hasTerminal)(
  "on a terminal, listen is readable and in colour, and a payload controls nothing",
  async () => {
    const db = await freshDatabase();
    const listener = start(["listen", "a", "-n", "1"], { db, terminal: true });
    await listener.says("Listening");
    await db.query("select pg_notify('a', $1)", [HOSTILE]);
    expect((await listener.ended).stdout).toContain(
      "\x1b[36ma\x1b[0m  \\u001b]0;title\\u0007\\u001b[2J\\u009b31m\\u202e\\rforged\\nline\r\n",
    );
  },
);

test("listen prints a gap where its connection broke, and ends with 0 on Ctrl-C", async () => {
  const db = await freshDatabase();
  const listener = start(["listen", "a"], { db });
  await listener.says("Listening");
  await db.query(
    "select pg_terminate_backend(pid) from pg_stat_activity where datname = current_database() and application_name <> 'test'",
  );
  await listener.says('"gap"');
  await db.query("notify a, 'after'");
  await listener.says('"after"');
  listener.child.kill("SIGINT");
  const { code, stdout, stderr } = await listener.ended;
  expect(jsonLines(stdout)).toMatchObject([{ type: "gap", reason: "reconnect" }, { payload: "after" }]);
  expect({ code, stderr }).toEqual({ code: 0, stderr: expect.stringMatching(/Disconnected.*Reconnected/s) });
});

test("listen ends quietly when its pipe closes", async () => {
  const db = await freshDatabase();
  const listener = start(["listen", "a"], { db, shell: "{} | head -n 1" });
  await listener.says("Listening");
  await db.query("select pg_notify('a', n::text) from generate_series(1, 20000) n");
  const { code, stdout, stderr } = await listener.ended;
  expect({ code, stderr }).toEqual({ code: 0, stderr: "Listening on a.\n" });
  expect(jsonLines(stdout)).toMatchObject([{ payload: "1" }]);
});

test("notify sends its argument as it is", async () => {
  const db = await freshDatabase();
  const heard = await overhear(db, "a");
  for (const payload of [' {"id":  7} \n', ""]) {
    expect(await run(["notify", "a", payload], { db })).toEqual({ code: 0, stdout: "", stderr: "" });
  }
  expect(await heard()).toEqual([' {"id":  7} \n', ""]);
});

test("notify sends each line of PowerShell's output in order, equal ones too, and skips blank ones", async () => {
  const db = await freshDatabase();
  const heard = await overhear(db, "a");
  const lines = Array.from({ length: 20_000 }, (_, index) => `thé ${Math.max(index, 20)}`);
  const input = Buffer.from(`\uFEFF\r\n${lines.join("\r\n")}\r\n \r\n`, "utf16le");
  expect(await run(["notify", "a"], { db, input })).toMatchObject({ code: 0, stdout: "" });
  expect(await heard()).toEqual(lines);
});

test.each([
  ["cannot be decoded", Buffer.from("caf\xe9", "latin1"), "is not valid UTF-8"],
  ["is too long", Buffer.alloc(8000, "x"), "is too long: the limit is 7999 bytes"],
])("a line that %s stops notify, which names it and says how many were sent", async (_, bad, words) => {
  const db = await freshDatabase();
  const heard = await overhear(db, "a");
  const good = ["one", "x".repeat(7999)];
  const input = Buffer.concat([Buffer.from(`${good.join("\n\n")}\n`), bad, Buffer.from("\nnever\n")]);
  const { code, stderr } = await run(["notify", "a"], { db, input });
  expect(code).toBe(1);
  expect(stderr).toContain(`Line 4 of standard input ${words}`);
  expect(stderr).toContain("Sent 2 messages");
  expect(await heard()).toEqual(good);
});

test.skipIf(!pgbouncerPath)("notify works through a pooler in transaction mode", async () => {
  const db = await installedDatabase();
  const heard = await overhear(db, "a");
  const pooled = { url: await throughPgBouncer(db.url, "transaction") };
  for (const flags of [[], ["--durable"]]) await run(["notify", "a", "hello", ...flags], { db: pooled });
  expect(await heard()).toEqual(["hello"]);
  expect(await db.query("select payload from herald.pending")).toEqual([{ payload: "hello" }]);
});

test("when the database refuses a line, notify sends nothing after it", async () => {
  const db = await installedDatabase();
  await db.query("alter table herald.pending add check (payload <> '1500')");
  const input = Array.from({ length: 3000 }, (_, index) => `${index + 1}\n`).join("");
  const { code, stderr } = await run(["notify", "a", "--durable"], { db, input });
  const [{ count, last }] = await db.query(
    "select count(*)::int, coalesce(max(payload::int), 0) as last from herald.pending",
  );
  expect({ code, last }).toEqual({ code: 1, last: count });
  expect(stderr).toContain(`Sending failed at line ${count + 1}`);
  expect(stderr).toContain(`Sent ${count.toLocaleString("en-US")} message`);
});

test("notify sends a line as soon as it comes", async () => {
  const db = await freshDatabase();
  const heard = await overhear(db, "a");
  const sender = start(["notify", "a"], { db });
  sender.child.stdin.write("1\n");
  await expect.poll(heard).toEqual(["1"]);
  sender.child.kill("SIGINT");
  expect(await sender.ended).toMatchObject({ code: 1, stderr: expect.stringContaining("Sent 1 message") });
});

test.skipIf(!hasTerminal)("notify shows its progress on a terminal", async () => {
  const db = await freshDatabase();
  const { code, stdout } = await run(["notify", "a"], { db, terminal: true, shell: "seq 3000 | {}" });
  expect(code).toBe(0);
  expect(stdout).toContain("\r\x1b[KSending… ");
  expect(stdout).toContain("Sent 3,000 messages");
});

test("with --durable, long messages go through the log, and --since with --pattern resumes after one", async () => {
  const db = await installedDatabase();
  const listener = start(["listen", "--durable", "orders.eu", "-n", "1"], { db });
  await listener.says("Listening");
  const long = "x".repeat(100_000);
  await run(["notify", "orders.eu", "--durable"], { db, input: `first\n${long}\n` });
  await db.query("select herald.publish('users.eu', 'other'), herald.publish('orders.us', 'last')");
  const [first] = jsonLines((await listener.ended).stdout);
  expect(first.payload).toBe("first");

  const resumed = await run(
    ["listen", "--durable", "--pattern", "orders.*", "--since", first.cursor, "-n", "2"],
    { db },
  );
  expect(jsonLines(resumed.stdout).map(({ payload }) => payload)).toEqual([long, "last"]);
});

test("durable commands point to install when the schema is missing", async () => {
  const db = await freshDatabase();
  for (const args of [
    ["listen", "a"],
    ["notify", "a", "x"],
  ]) {
    const stderr = expect.stringContaining("pgherald install");
    expect(await run([...args, "--durable"], { db })).toMatchObject({ code: 1, stderr });
  }
});
