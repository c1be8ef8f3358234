// No topic and no text stops a reader or a group.
import { randomUUID } from "node:crypto";
import postgres from "postgres";
import { expect, onTestFinished, test } from "vitest";
import { startProxy } from "../../dev/proxy.ts";
import { postgresDriver } from "../../src/postgres.ts";
import { install } from "../../src/schema/install.ts";
import { member } from "../consumers/member.ts";
import { freshDatabase } from "../support/database.ts";
import { logDatabase, reader, record } from "../support/durable.ts";
import { onEachServer } from "../support/versions.ts";

/** An installed database in `encoding`, which takes the place of a fresh one and so is dropped with it. */
async function encoded(encoding, clusterUrl?) {
  const [db, other] = [await freshDatabase(clusterUrl), await freshDatabase(clusterUrl)];
  await other.query(`drop database ${db.name}`);
  await other.query(`create database ${db.name} template template0 encoding '${encoding}' locale 'C'`);
  await install(db.url);
  return db;
}

test("2,500 patterns resume after a reconnect, and serve a group with its lag and its losses", async () => {
  const db = await logDatabase();
  const users = Array.from({ length: 2_500 }, () => `user.${randomUUID()}`);
  const patterns = users.map((user) => ({ pattern: `${user}.*` }));
  const proxy = await startProxy(db.url);
  onTestFinished(() => proxy.close());
  const herald = await reader(proxy.url);
  const [many, bystander] = [await record(herald, patterns), await record(herald, "c")];
  await (await member(db.url, { channels: patterns })).consumer.close();

  proxy.refuse();
  await expect.poll(() => herald.connected).toBe(false);
  await db.publish(`${users[0]}.inbox`, "1");
  await db.publish(`${users[1]}.inbox.deeper`, "unwanted");
  await db.publish("c", "2");
  await db.publish(`${users[2_499]}.inbox`, "3");
  proxy.restore();
  await many.sees("1", "3");
  await bystander.sees("2");

  expect(await db.value("select lag::int from herald.group_status")).toBe(2);
  await db.pruneWith("retention = '0', group_retention = '0'");
  await db.publish(`${users[7]}.inbox`, "4");
  const gaps = [];
  await (await member(db.url, { channels: patterns, onGap: (gap) => gaps.push(gap) })).handles("4");
  expect(gaps).toMatchObject([{ dropped: 2 }]);
});

test("a reader whose reads fail is not connected until they work again, and then misses nothing", async () => {
  const db = await logDatabase();
  const errors = [];
  const herald = await reader(db.url, { onError: (error) => errors.push(error) });
  const live = await record(herald, "c");
  const states = [];
  herald.on("status", ({ state }) => states.push(state));
  await db.query("alter function herald.wants rename to out_of_order");
  await db.publish("c", "1");
  await expect.poll(() => errors.length).toBeGreaterThan(0);
  expect({ connected: herald.connected, states }).toEqual({ connected: false, states: ["disconnected"] });

  await db.query("alter function herald.out_of_order rename to wants");
  await live.sees("1");
});

test("a batch that takes longer than the user's statement_timeout does not stop the log", async () => {
  const db = await logDatabase();
  await db.query(`alter database ${db.name} set statement_timeout = '500ms';
    create function slow() returns trigger language plpgsql as 'begin perform pg_sleep(0.6); return null; end';
    create trigger slow after insert on herald.log execute function slow()`);
  const live = await record(await reader(db.url), "c");
  await db.publish("c", "1");
  await live.sees("1");
});

onEachServer((clusterUrl) => {
  test.for(["pg", "postgres.js"])(
    "on %s, a NOTIFY with a byte that is no character is a gap",
    async (kind) => {
      const db = await encoded("SQL_ASCII", clusterUrl());
      const sql = postgres(db.url);
      onTestFinished(() => sql.end());
      const herald = await reader(kind === "pg" ? db.url : postgresDriver(sql), { durable: false });
      const live = await record(herald, "c");
      await db.query("select pg_notify('c', convert_from(decode('f1', 'hex'), 'SQL_ASCII'))");
      await live.sees("gap:reconnect");
      await herald.notify("c", 1);
      await live.sees("gap:reconnect", "1");
    },
  );
});

test.for([
  ["SQL_ASCII", "f1", "\\361"],
  ["WIN1252", "81", "\\201"],
])(
  "in %s, a byte that is no character is a gap or a dead letter, and the rest arrives",
  async ([encoding, hex, escaped]) => {
    const db = await encoded(encoding);
    const herald = await reader(db.url);
    const topics = { pattern: "c.*" };
    const [live, bystander] = [await record(herald, topics), await record(herald, "other")];
    const since = live.subscription.cursor;
    const group = await member(db.url, { channels: topics });
    const byte = `convert_from(decode('${hex}', 'hex'), '${encoding}')`;
    await db.query(`select herald.publish('c.1', 'é'), herald.publish('c.1', 'a' || ${byte}),
    herald.publish('c.' || ${byte}, 'b'), herald.publish('c.1', 'last'), herald.publish('other', 'calm')`);

    const expected = ["é", "gap:invalid", "gap:invalid", "last"];
    await live.sees(expected);
    await (await record(herald, topics, { since })).sees(expected);
    await bystander.sees("calm");
    await group.handles("é", "last");
    expect(await db.query("select channel, payload from herald.dead_letters order by id")).toEqual([
      { channel: "c.1", payload: `a${escaped}` },
      { channel: `c.${escaped}`, payload: "b" },
    ]);
  },
);

test("in LATIN1, a name, payload or error that the database cannot store fails alone", async () => {
  const db = await encoded("LATIN1");
  const herald = await reader(db.url);
  const [name, pattern, live] = await Promise.allSettled([
    herald.listen("open.日本"),
    herald.listen({ pattern: "日本.*" }),
    record(herald, "open.é"),
  ]);
  expect([name, pattern]).toMatchObject(Array(2).fill({ reason: { code: "INVALID_CHANNEL" } }));
  await expect(member(db.url, { channels: "open.日本" })).rejects.toMatchObject({ code: "INVALID_CHANNEL" });
  await expect(member(db.url, { group: "日本" })).rejects.toMatchObject({ code: "INVALID_OPTION" });

  const handler = ({ payload }) => payload === "1" && Promise.reject(new Error("no 日"));
  const group = await member(db.url, { channels: "open.é", maxAttempts: 1, handler });
  const sends = await Promise.allSettled([1, "日本", 2].map((value) => herald.notify("open.é", value)));
  expect(sends.map(({ reason }) => reason?.code)).toEqual([undefined, "INVALID_PAYLOAD", undefined]);
  await live.value.sees("1", "2");
  await group.handles("2");
  expect(await db.query("select error from herald.dead_letters")).toEqual([{ error: "no \\u{65e5}" }]);
});
