import { execFile } from "node:child_process";
import { inspect, promisify } from "node:util";
import pg from "pg";
import postgres from "postgres";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { pgbouncerPath, throughPgBouncer } from "../../dev/pgbouncer.ts";
import { freePort } from "../../dev/ports.ts";
import { startPostgres } from "../../dev/postgres.ts";
import { startProxy } from "../../dev/proxy.ts";
import { toDriver } from "../../src/drivers/target.ts";
import { connect } from "../../src/index.ts";
import { postgresDriver } from "../../src/postgres.ts";
import { freshDatabase } from "../support/database.ts";
import { nextStatus, read } from "../support/events.ts";

async function open(target, options) {
  const herald = await connect(target, { minBackoffMs: 5, maxBackoffMs: 40, ...options });
  onTestFinished(() => herald.close());
  return herald;
}

async function roundTrip(herald) {
  const [event] = await Promise.all([herald.once("trip"), herald.notify("trip", "back")]);
  return event.data;
}

const changed = (url, parts) => Object.assign(new URL(url), parts).href;
const libraries = { pg: (url) => url, "postgres.js": (url) => postgresDriver(postgres(url)) };

describe.each(Object.entries(libraries))("%s", (_, targetOf) => {
  test("a wrong password, database or port fails at once, with the cause and never the password", async () => {
    const { url } = await freshDatabase();
    const cases = [
      [{ password: "hunter2" }, "28P01"],
      [{ pathname: "/missing" }, "3D000"],
      [{ password: "hunter2", port: String(await freePort()) }, "ECONNREFUSED"],
    ];
    for (const [parts, code] of cases) {
      const error = await connect(targetOf(changed(url, parts))).catch((error) => error);
      expect(error).toMatchObject({ code: "CONNECTION_FAILED", cause: { code } });
      expect(inspect(error, { depth: 9, showHidden: true })).not.toContain("hunter2");
    }
  });

  test.skipIf(!pgbouncerPath)(
    "PgBouncer works in session mode, and is refused in transaction mode",
    async () => {
      const { url } = await freshDatabase();
      expect(await roundTrip(await open(targetOf(await throughPgBouncer(url, "session"))))).toBe("back");
      const deaf = await throughPgBouncer(url, "transaction");
      await expect(connect(targetOf(deaf))).rejects.toMatchObject({
        code: "LISTEN_UNSUPPORTED",
        message: expect.stringContaining("session mode"),
      });
      expect((await open(targetOf(deaf), { probe: false })).connected).toBe(true);
    },
  );
});

test("a standby is refused, and a lazy dispatcher gets in once it is promoted", async () => {
  const primary = await startPostgres();
  onTestFinished(primary.destroy);
  const standby = await startPostgres({ standbyOf: primary });
  onTestFinished(standby.destroy);
  const refusal = { code: "LISTEN_UNSUPPORTED", message: expect.stringContaining("primary") };
  for (const targetOf of Object.values(libraries)) {
    await expect(connect(targetOf(standby.url), { probe: false })).rejects.toMatchObject(refusal);
  }
  const herald = await open(standby.url, { lazy: true, onError() {} });
  const listening = herald.listen("a");
  const admin = new pg.Client(standby.url);
  await admin.connect();
  await admin.query("select pg_promote()").finally(() => admin.end());
  const subscription = await listening;
  await herald.notify("a", 1);
  expect(await read(subscription, 1)).toEqual([1]);
});

test.for([
  "",
  "user:hunter2@127.0.0.1/db",
  "mysql://u:hunter2@127.0.0.1",
  "postgres://u:1/hunter2@127.0.0.1/db",
  "postgres://u:hunter2#@127.0.0.1/db",
])("the URL %j is refused without being repeated", async (url) => {
  const error = await connect(url).catch((error) => error);
  expect(error).toMatchObject({
    code: "CONNECTION_FAILED",
    message: expect.stringContaining("postgres://user"),
  });
  expect(inspect(error)).not.toContain("hunter2");
});

test("something that is not a target says what to pass", async () => {
  await expect(connect(new pg.Client())).rejects.toThrow(/pg\.Pool/);
  await expect(connect(postgres())).rejects.toThrow(/postgresDriver/);
});

test("options in the place of the target are refused, not taken for a pg config", () => {
  for (const options of [{ durable: true }, { lazy: true }, { host: "127.0.0.1", onError() {} }]) {
    expect(() => toDriver(options)).toThrow(/second argument/);
  }
  expect(() => toDriver(new URL("mysql://127.0.0.1"))).toThrow(/URL is not valid/);
});

test("a URL object works as its text does", async () => {
  expect(await roundTrip(await open(new URL((await freshDatabase()).url)))).toBe("back");
});

test("with no target it reads DATABASE_URL, stray spaces and all, then the PG variables", async () => {
  const { url, name } = await freshDatabase();
  const { hostname, port, username, password } = new URL(url);
  onTestFinished(() => vi.unstubAllEnvs());
  const variables = {
    PGHOST: hostname,
    PGPORT: port,
    PGUSER: username,
    PGPASSWORD: password,
    PGDATABASE: "missing",
  };
  for (const [key, value] of Object.entries({ ...variables, DATABASE_URL: `\uFEFF ${url}\r\n` }))
    vi.stubEnv(key, value);
  expect(await roundTrip(await open())).toBe("back");
  vi.stubEnv("DATABASE_URL", "");
  vi.stubEnv("PGDATABASE", name);
  expect(await roundTrip(await open())).toBe("back");
});

test("a password function is asked afresh for each attempt", async () => {
  const db = await freshDatabase();
  const { hostname: host, port } = new URL(db.url);
  const user = `role_${db.name}`;
  let password = "first";
  await db.query(`create role ${user} login password 'first'`);
  const herald = await open({
    host,
    port: Number(port),
    user,
    database: db.name,
    password: async () => password,
  });
  password = "second";
  await db.query(`alter role ${user} password 'second'`);
  const back = nextStatus(herald, "reconnected");
  await db.query("select pg_terminate_backend(pid) from pg_stat_activity where usename = $1", [user]);
  await back;
  expect(await roundTrip(herald)).toBe("back");
});

test("when no second connection is allowed, the probe says so and connect goes on", async () => {
  const db = await freshDatabase();
  await db.query(`create role role_${db.name} login password 'herald' connection limit 1`);
  const errors = [];
  const herald = await open(changed(db.url, { username: `role_${db.name}` }), {
    onError: (error) => errors.push(error),
  });
  expect(herald.connected).toBe(true);
  expect(errors).toMatchObject([{ message: expect.stringContaining("probe: false") }]);
});

test("a lazy service starts before its database, and its first listen has no gap", async () => {
  const proxy = await startProxy((await freshDatabase()).url);
  onTestFinished(proxy.close);
  proxy.refuse();
  const errors = [];
  const herald = await open(proxy.url, { lazy: true, onError: (error) => errors.push(error) });
  const listening = herald.listen("a");
  await expect(herald.notify("a", 0)).rejects.toMatchObject({ code: "CONNECTION_FAILED" });
  await expect.poll(() => errors[0]?.code).toBe("CONNECTION_FAILED");
  const connected = nextStatus(herald, "connected");
  proxy.restore();
  await connected;
  await herald.notify("a", 1);
  expect(await read(await listening, 1)).toEqual([1]);
});

test("after close during a connect, a backoff or a listen, the process exits and the pool ends", async () => {
  const { url } = await freshDatabase();
  const script = new URL("programs/close-early.ts", import.meta.url).pathname;
  const { stdout } = await promisify(execFile)(process.execPath, [script, url], { timeout: 50_000 });
  expect(stdout.trim().split("\n")).toEqual(Array(9).fill("CLOSED"));
});

test("100,000 subscriptions and 200 reconnects leave no listener, timer, socket or backend", async () => {
  const { url } = await freshDatabase();
  const script = new URL("programs/churn.ts", import.meta.url).pathname;
  const { stdout, stderr } = await promisify(execFile)(process.execPath, ["--expose-gc", script, url], {
    timeout: 110_000,
  });
  expect(stderr).toBe("");
  const { before, after, ...counts } = JSON.parse(stdout);
  expect(after).toEqual(before);
  expect(counts).toEqual({
    reconnects: 200,
    channels: 0,
    subscriptions: 0,
    abortListeners: 0,
    retained: 0,
    backends: 0,
  });
}, 120_000);
