// No setting of a database, role, session, pool or driver may change a result without an error.
import pg from "pg";
import postgres from "postgres";
import { describe, expect, onTestFinished, test } from "vitest";
import { partialSink } from "../../src/drivers/sql-driver.ts";
import { toSqlDriver } from "../../src/drivers/target.ts";
import { connect, consume, whileLeader } from "../../src/index.ts";
import { postgresDriver } from "../../src/postgres.ts";
import { freshDatabase } from "../support/database.ts";
import { logDatabase, numbers, reader, record } from "../support/durable.ts";
import { read } from "../support/events.ts";

const asText = { getTypeParser: () => (text) => text };

function poolOn(url, options) {
  const pool = new pg.Pool({ connectionString: url, ...options });
  onTestFinished(() => pool.end());
  return pool;
}

async function open(target, options) {
  const herald = await connect(target, options);
  onTestFinished(() => herald.close());
  return herald;
}

const TARGETS = {
  "a pool that leaves every value as text": (url) => poolOn(url, { types: asText }),
  "a pool in binary mode": (url) => poolOn(url, { binary: true }),
  "a config in binary and pipeline mode": (url) => ({ connectionString: url, binary: true, pipeline: true }),
  "parsers that were replaced for the whole process": (url) => {
    for (const oid of [16, 23, 25, 114, 701]) {
      const parser = pg.types.getTypeParser(oid);
      pg.types.setTypeParser(oid, (text) => `<${text}>`);
      onTestFinished(() => pg.types.setTypeParser(oid, parser));
    }
    return url;
  },
  "postgres.js with its own types, transforms and encoding": (url) =>
    postgresDriver(
      postgres(url, {
        transform: { ...postgres.camel, row: Object.values },
        types: { all: { to: 25, from: [16, 23, 25, 114, 701], serialize: () => "x", parse: () => "x" } },
        connection: { client_encoding: "LATIN1" },
      }),
    ),
};

describe.each(Object.entries(TARGETS))("with %s", (_, targetOf) => {
  test("rows are exact on a session and off it, and there is one leader", async () => {
    const target = targetOf((await freshDatabase()).url);
    const driver = toSqlDriver(target);
    onTestFinished(() => driver.close());
    const session = await driver.connect(partialSink({}), { signal: new AbortController().signal });
    onTestFinished(() => session.close());
    for (const query of [driver.query, session.query]) {
      const text = `select false as is_set, 200 as whole, 0.1::float8 as part, '{"a_b": [1]}'::json as data,
        $1::text as text, length($1::text) as length`;
      expect(await query(text, ["é日"])).toEqual([
        { is_set: false, whole: 200, part: 0.1, data: { a_b: [1] }, text: "é日", length: 2 },
      ]);
    }

    const states = [];
    for (const _ of [1, 2]) {
      const work = (signal) => new Promise((resolve) => signal.addEventListener("abort", resolve));
      const leadership = await whileLeader(target, "job", work, { probe: false, takeoverDelayMs: 0 });
      onTestFinished(() => leadership.close());
      await expect.poll(() => leadership.state).not.toBe("disconnected");
      states.push(leadership.state);
    }
    expect(states).toEqual(["leading", "standby"]);
  });
});

test("a pool in binary mode is still in binary mode for its owner", async () => {
  const pool = poolOn((await freshDatabase()).url, { binary: true, max: 1 });
  await (await open(pool)).notify("a", 1);
  expect((await pool.query("select $1::int", [1])).fields[0].format).toBe("binary");
});

test("a read-only role that rounds floats keeps its group's exact place", async () => {
  const db = await logDatabase();
  const role = await db.role("reader");
  await db.query(`select herald.grant_read('${role.name}');
    alter role "${role.name}" set extra_float_digits = -15;
    alter role "${role.name}" set default_transaction_read_only = on;
    alter role "${role.name}" set default_transaction_isolation = serializable;
    alter role "${role.name}" set default_transaction_deferrable = on`);
  const live = await record(await reader(role.url), "a");
  const handled = [];
  const options = { group: "g", channels: ["a"], from: "oldest", probe: false };
  for (const [payloads, total] of [
    [numbers(16), 16],
    [["17", "18"], 18],
  ]) {
    await db.publish("a", ...payloads);
    const consumer = await consume(role.url, {
      ...options,
      handler: ({ payload }) => void handled.push(payload),
    });
    await expect.poll(() => handled.length).toBeGreaterThanOrEqual(total);
    await consumer.close();
  }
  expect(handled).toEqual(numbers(18));
  await live.sees(numbers(18));
});

test("a listener outlasts idle_session_timeout, and the pool never gets its changed session", async () => {
  const db = await freshDatabase();
  const pool = poolOn(db.url, { options: "-c idle_session_timeout=300" }).on("error", () => {});
  const herald = await open(pool, { probe: false });
  const subscription = await herald.listen("a");
  // A session that went idle after the listener's is ended by the server.
  const witness = await db.session(`${db.url}?options=-c idle_session_timeout=400`);
  await new Promise((resolve) => witness.once("end", resolve));
  await db.query("notify a, '1'");
  expect(await read(subscription, 1)).toEqual([1]);
  await herald.close();
  expect((await pool.query("show idle_session_timeout")).rows).toEqual([{ idle_session_timeout: "300ms" }]);
});

test("a client that was released inside a transaction is not used for listening", async () => {
  const db = await freshDatabase();
  const pool = poolOn(db.url);
  await pool.query("begin");
  const subscription = await (await open(pool, { probe: false })).listen("a");
  await db.query("notify a, '1'");
  expect(await read(subscription, 1)).toEqual([1]);
});

test("a pool whose sessions have another client_encoding is refused", async () => {
  const pool = poolOn((await freshDatabase()).url, {
    onConnect: (client) => client.query("set client_encoding = latin1"),
  });
  await expect(connect(pool)).rejects.toMatchObject({
    code: "UNSUPPORTED",
    message: expect.stringContaining("client_encoding set to LATIN1"),
  });
});

test("a function that shadows pg_notify on the search path takes no message", async () => {
  const db = await freshDatabase();
  await db.query(`create function pg_notify(text, text) returns void language sql as '';
    alter database ${db.name} set search_path = public, pg_catalog`);
  const herald = await open(db.url);
  const subscription = await herald.listen("a");
  await herald.notify("a", 1);
  await Promise.all([herald.notify("a", 2), herald.notify("a", 3)]);
  expect(await read(subscription, 3)).toEqual([1, 2, 3]);
});

test.for([
  ["LATIN1", "日本", "does not exist"],
  ["EUC_JP", "é".repeat(22), "longer than 63 bytes"],
])("in %s, a name that the database cannot hold is refused alone", async ([encoding, name, reason]) => {
  const db = await freshDatabase();
  await db.query(`create database other_${db.name} encoding '${encoding}' template template0`);
  const herald = await open(db.url.replace(db.name, `other_${db.name}`));
  const [refused, accepted] = await Promise.allSettled([herald.listen(name), herald.listen("é")]);
  expect(refused.reason).toMatchObject({ code: "INVALID_CHANNEL", message: expect.stringContaining(reason) });
  await herald.notify("é", "ü");
  expect(await read(accepted.value, 1)).toEqual(["ü"]);
});
