import { getMaxListeners, setMaxListeners } from "node:events";
import pg from "pg";
import postgres from "postgres";
import { expect, onTestFinished, test, vi } from "vitest";
import { postgresDriver as driverOn } from "../../src/drivers/postgres.ts";
import { partialSink } from "../../src/drivers/sql-driver.ts";
import { toDriver } from "../../src/drivers/target.ts";
import { connect, memoryDriver, mergeDrivers, textCodec } from "../../src/index.ts";
import { postgresDriver } from "../../src/postgres.ts";
import { freshDatabase } from "../support/database.ts";
import { range, read, take } from "../support/events.ts";

async function open(target, options) {
  const herald = await connect(target, options);
  onTestFinished(() => herald.close());
  return herald;
}

function poolOn(url, max) {
  const pool = new pg.Pool({ connectionString: url, max, application_name: "app" });
  onTestFinished(() => pool.end());
  return pool;
}

test("1,000 listeners on 100 channels are one backend", async () => {
  const db = await freshDatabase();
  const herald = await open(poolOn(db.url, 10));
  const subscriptions = await Promise.all(range(0, 999).map((n) => herald.listen(`c${n % 100}`)));
  await db.query("select pg_notify('c' || n, n::text) from generate_series(0, 99) n");
  const firsts = await Promise.all(subscriptions.map((subscription) => read(subscription, 1)));
  expect(firsts).toEqual(range(0, 999).map((n) => [n % 100]));
  expect(herald.activeChannels).toBe(100);
  const backends = "select pid from pg_stat_activity where datname = $1 and application_name = 'app'";
  await expect.poll(() => db.query(backends, [db.name])).toHaveLength(1);
});

test("the borrowed client goes back listening on nothing, with the settings and listeners that it had", async () => {
  const pool = poolOn((await freshDatabase()).url, 2);
  const describe = async () => {
    const client = await pool.connect();
    const { rows } =
      await client.query(`select pg_backend_pid(), array(select pg_listening_channels()) as channels,
      (select json_object_agg(name, setting) from pg_settings where source = 'session') as settings`);
    const listeners = ["notification", "error"].map((name) => client.listenerCount(name));
    client.release();
    return { ...rows[0], listeners };
  };
  await pool.query("set statement_timeout = '42s'");
  const before = await describe();
  const herald = await connect(pool);
  await herald.listen(["a", "b"]);
  expect([pool.totalCount, pool.idleCount]).toEqual([1, 0]);
  await herald.close();
  expect(await describe()).toEqual(before);
});

test.for([1, 2])("dispatchers leave a pool of size %i a client to work with", async (max) => {
  const pool = poolOn((await freshDatabase()).url, max);
  const heralds = await Promise.all([open(pool), open(pool)]);
  const subscription = await heralds[0].listen("a");
  await heralds[1].notify("a", 1);
  await pool.query("notify a, '2'");
  expect(await read(subscription, 2)).toEqual([1, 2]);
});

test("concurrent sends share a statement", async () => {
  const pool = poolOn((await freshDatabase()).url, 5);
  const herald = await open(pool);
  const query = vi.spyOn(pool, "connect");
  await Promise.all(range(1, 500).map((n) => herald.notify("a", n)));
  expect(query).toHaveBeenCalledOnce();
});

test("a shared statement keeps control characters and empty payloads apart", async () => {
  const herald = await open((await freshDatabase()).url, { channels: { ">": textCodec() } });
  const subscription = await herald.listen(["a", "a\x1f"]);
  const payloads = ["", "\x1f", "x\x1f\x1f0.", '"\\', "NULL"];
  await Promise.all([...payloads.map((text) => herald.notify("a", text)), herald.notify("a\x1f", "")]);
  expect(await read(subscription, 6)).toEqual([...payloads, ""]);
});

test("a message that only the server refuses fails alone", async () => {
  const db = await freshDatabase();
  await db.query(`create database latin_${db.name} encoding 'LATIN1' template template0`);
  const herald = await open(db.url.replace(db.name, `latin_${db.name}`));
  const subscription = await herald.listen("a");
  const results = await Promise.allSettled(["é", "😀", "z"].map((text) => herald.notify("a", text)));
  expect(results.map(({ reason }) => reason?.code)).toEqual([undefined, "INVALID_PAYLOAD", undefined]);
  expect(await read(subscription, 2)).toEqual(["é", "z"]);
});

test("a notify in a pg transaction is sent only if that commits", async () => {
  const db = await freshDatabase();
  const herald = await open(db.url);
  const subscription = await herald.listen("a");
  const client = await db.session();
  for (const end of ["rollback", "commit"]) {
    await client.query("begin");
    await herald.notify("a", end, { client });
    await client.query(end);
  }
  expect(await take(subscription, 1)).toMatchObject([{ data: "commit", processId: client.processID }]);
  await expect(herald.notify("a", 1, { client: {} })).rejects.toMatchObject({ code: "INVALID_OPTION" });
});

test("a notify in a postgres.js transaction is sent only if that commits, and the instance outlives us", async () => {
  const sql = postgres((await freshDatabase()).url, { max: 1 });
  onTestFinished(() => sql.end());
  const herald = await open(postgresDriver(sql));
  const subscription = await herald.listen("a");
  const failing = sql.begin(async (client) => {
    await herald.notify("a", "rollback", { client });
    throw new Error("undo");
  });
  await expect(failing).rejects.toThrow("undo");
  await sql.begin((client) => herald.notify("a", "commit", { client }));
  expect(await read(subscription, 1)).toEqual(["commit"]);
  await herald.close();
  expect([...(await sql`select 1 as one`)]).toEqual([{ one: 1 }]);
});

// Version 3 would reconnect for it. It reports a socket's error to the running query first, and the close later.
test.for(["close", "socket error"])("after a %s, postgres.js is handed no further query", async (sign) => {
  const handed = [];
  let settings = {};
  const held = Promise.withResolvers();
  const facts = [{ encoding: "UTF8", clientEncoding: "UTF8" }];
  const unsafe = async (text) => (handed.push(text) && text === "held" ? held.promise : facts);
  const create = (given) => {
    settings = given;
    return { unsafe, end: async () => {} };
  };
  const { signal } = new AbortController();
  const connection = await driverOn(postgres(), create).connect(partialSink({}), { signal });
  const results = Promise.allSettled([connection.query("held"), connection.query("behind it")]);
  await expect.poll(() => handed).toContain("held");
  if (sign === "close") settings.onclose(1);
  held.reject(Object.assign(new Error("lost"), sign === "socket error" && { syscall: "read" }));
  expect((await results).map(({ status }) => status)).toEqual(["rejected", "rejected"]);
  await expect(connection.query("too late")).rejects.toThrow(/closed/);
  expect(handed.at(-1)).toBe("held");
});

test("any number of requests may wait on one connection without Node 20 warning of a leak", async () => {
  const { url } = await freshDatabase();
  const merged = mergeDrivers({ one: memoryDriver() });
  for (const driver of [toDriver(url), toDriver(poolOn(url, 2)), postgresDriver(postgres(url)), merged]) {
    const { signal } = new AbortController();
    setMaxListeners(10, signal);
    await (await driver.connect(partialSink({}), { signal })).close();
    expect(getMaxListeners(signal)).toBe(Infinity);
  }
});
