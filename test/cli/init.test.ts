// `init` copies the client from dist/, which is built before the tests. `npm run check:package` runs what it writes.
import { readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { parse } from "dotenv";
import { jwtVerify } from "jose";
import { expect, test } from "vitest";
import { emptyFolder, installedDatabase, run } from "./run.ts";

const read = (...path) => readFileSync(join(...path), "utf8");

test("init writes a closed Worker with local secrets, prints the steps, and overwrites nothing", async () => {
  const cwd = emptyFolder();
  const { code, stdout } = await run(["init", "invoices", "</script>"], { cwd });
  expect(code).toBe(0);
  expect(stdout).toMatch(/watch invoices.*pgherald dev --channels 'invoices,<\/script>'.*wrangler deploy/s);
  expect(read(cwd, "edge/public/index.html")).toContain('["invoices","\\u003c/script>"]');
  expect(read(cwd, "wrangler.toml")).toContain('HERALD_PUBLIC_CHANNELS = ""');
  expect(read(cwd, ".gitignore")).toContain(".dev.vars");
  expect(statSync(join(cwd, ".dev.vars")).mode & 0o077).toBe(0);
  const secrets = parse(read(cwd, ".dev.vars"));
  expect(secrets.HERALD_PUBLIC_CHANNELS).toBe("invoices,</script>");
  expect(stdout).not.toContain(secrets.HERALD_BRIDGE_SECRET);

  writeFileSync(join(cwd, "edge/worker.ts"), "mine");
  expect(await run(["init"], { cwd })).toMatchObject({
    code: 0,
    stderr: expect.not.stringContaining("Created"),
  });
  expect(read(cwd, "edge/worker.ts")).toBe("mine");
  expect(parse(read(cwd, ".dev.vars"))).toEqual(secrets);
});

test("beside another Worker, init writes nothing until it has a folder of its own", async () => {
  const cwd = emptyFolder();
  writeFileSync(join(cwd, "wrangler.jsonc"), "{}");
  expect(await run(["init"], { cwd })).toMatchObject({ code: 1, stderr: expect.stringContaining("--dir") });
  expect(readdirSync(cwd)).toEqual(["wrangler.jsonc"]);
  expect((await run(["init", "--dir", "Live Feed"], { cwd })).stdout).toContain("cd 'Live Feed'");
  expect(read(cwd, "Live Feed/wrangler.toml")).toContain('name = "live-feed-herald"');
});

test.each(["notes", "notes/live"])("init --dir %s says that a file is in the way", async (dir) => {
  const cwd = emptyFolder();
  writeFileSync(join(cwd, "notes"), "mine");
  expect(await run(["init", "--dir", dir], { cwd })).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("Give --dir a folder"),
  });
  expect(read(cwd, "notes")).toBe("mine");
});

test("init --table names what is wrong before it writes, and keeps the watch and the settings that are there", async () => {
  const [db, cwd] = [await installedDatabase(), emptyFolder()];
  await db.query("select herald.watch('orders', columns => '{total}', durable => true)");
  const init = (...flags) => run(["init", "--host", "node", ...flags], { db, cwd });
  expect(await init("--table", "orders", "--tenant", "shop")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("one of: id, item, total"),
  });
  expect(readdirSync(cwd)).toEqual([]);

  writeFileSync(join(cwd, ".dev.vars"), "HERALD_PUBLIC_CHANNELS=news");
  const { stdout, stderr } = await init("--table", "ORDERS ");
  expect(stdout).toContain("npx pgherald serve --page herald/index.html --durable");
  expect(stderr).toContain("Add live.orders to HERALD_PUBLIC_CHANNELS");
  expect(await db.query("select channel, rows from herald.watches order by 1")).toEqual([
    { channel: "live.orders", rows: true },
    { channel: "orders", rows: false },
  ]);
  expect(readdirSync(cwd).sort()).toEqual([".dev.vars", ".gitignore", "herald"]);

  writeFileSync(join(cwd, ".dev.vars"), "HERALD_PUBLIC_CHANNELS=orders.*");
  expect((await init("--table", "orders", "--tenant", "total")).stderr).toContain("orders.1 is not private");
});

test.each(["node", "cloudflare"])("on %s, init says when a kept page is for other channels", async (host) => {
  const cwd = emptyFolder();
  const init = async (channel) => (await run(["init", "--host", host, channel], { cwd })).stderr;
  await init("orders");
  expect(await init("orders")).not.toContain("other channels");
  expect(await init("tasks")).toContain("index.html may show other channels");
});

test("init --dir says that .env stays behind, and which tenant an empty table's link is for", async () => {
  const [db, cwd] = [await installedDatabase(), emptyFolder()];
  writeFileSync(join(cwd, ".env"), `DATABASE_URL=${db.url}`);
  const init = async (dir) =>
    (await run(["init", "--table", "orders", "--tenant", "item", "--dir", dir], { cwd })).stderr;
  expect(await init("live")).toMatch(/only rows whose item is 1.*copy that line to live.\.env/s);
  await db.query("insert into orders (item) values ('a')");
  expect(await init(".")).not.toMatch(/only rows|copy that line/);
});

test("token signs with the secret that init made", async () => {
  const cwd = emptyFolder();
  await run(["init"], { cwd });
  const { stdout } = await run(["token", "a", "--channels", "b, user.*", "--ttl", "15m", "--subject", "7"], {
    cwd,
  });
  const { payload } = await jwtVerify(
    stdout.trim(),
    Buffer.from(parse(read(cwd, ".dev.vars")).HERALD_JWT_SECRET),
  );
  expect(payload).toMatchObject({ channels: ["a", "b", "user.*"], sub: "7" });
  expect(payload.exp - payload.iat).toBeCloseTo(900, -1);
});

test.each([
  ["no secret", {}, "is not set"],
  ["a secret that the Worker would refuse", { HERALD_JWT_SECRET: "short" }, "32 bytes"],
])("token with %s is a usage error", async (_, env, words) => {
  expect(await run(["token", "a"], { env })).toEqual({
    code: 2,
    stdout: "",
    stderr: expect.stringContaining(words),
  });
});
