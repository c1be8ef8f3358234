import * as fc from "fast-check";
import postgres from "postgres";
import { expect, onTestFinished, test } from "vitest";
import { checkTopic, TopicMap } from "../../src/core/topics.ts";
import { toFilter } from "../../src/log/filter.ts";
import { readPage } from "../../src/log/pages.ts";
import { MAX_LOG_PAYLOAD_BYTES } from "../../src/log/publish.ts";
import { postgresDriver } from "../../src/postgres.ts";
import { freshDatabase } from "../support/database.ts";
import { logDatabase, numbers, reader, record } from "../support/durable.ts";
import { onEachServer, utf8Test } from "../support/versions.ts";

const oldestCursor = (db) => db.value("select herald.cursor_at(0)");

onEachServer((clusterUrl) => {
  test("a late commit arrives, and in the same order live and on replay", async () => {
    const db = await logDatabase(clusterUrl());
    const herald = await reader(db.url);
    const live = await record(herald, "c");
    const late = await db.session();
    await late.query("begin; select herald.publish('c', 'A')");
    await db.publish("c", "B");
    await live.sees("B");
    await late.query("commit");
    await live.sees("B", "A");

    const replay = await record(herald, "c", { since: await oldestCursor(db) });
    await replay.sees("B", "A");
    expect(replay.events.map((event) => event.cursor)).toEqual(live.events.map((event) => event.cursor));
  });

  test("an open transaction holds up nobody, and a rollback leaves no message, gap or stall", async () => {
    const db = await logDatabase(clusterUrl());
    const live = await record(await reader(db.url), "c");
    const [unrelated, doomed] = [await db.session(), await db.session()];
    await unrelated.query("begin isolation level repeatable read; select pg_current_xact_id()");
    await doomed.query("begin; select herald.publish('c', 'never')");
    await db.publish("c", "1");
    await live.sees("1");
    await doomed.query("rollback");
    await db.query(`begin; select herald.publish('c', '2');
      savepoint s; select herald.publish('c', 'never'); rollback to s; select herald.publish('c', '3'); commit`);
    await live.sees("1", "2", "3");
  });

  test("a replay of many pages joins the live stream with no hole and no repeat", async () => {
    const db = await logDatabase(clusterUrl());
    await db.publishMany("c", 6000);
    const herald = await reader(db.url);
    const since = await oldestCursor(db);
    const all = numbers(6100);
    const writing = (async () => {
      for (const payload of all.slice(6000)) await db.publish("c", payload);
    })();
    const replay = await record(herald, "c", { since });
    await writing;
    await replay.sees(all);
  });

  test("a pattern matches in Postgres just what it matches in the dispatcher", async () => {
    const db = await logDatabase(clusterUrl());
    const part = fc.constantFrom(
      "a",
      "A",
      "1",
      "a|1",
      "(",
      "\\",
      "\\d",
      "[a]",
      "$",
      "a+",
      "é",
      "\n",
      '"',
      " ",
    );
    const name = fc.array(fc.oneof(part, fc.constantFrom("", "*", ">")), { minLength: 1, maxLength: 3 });
    const names = await fc.sample(name, { seed: 1, numRuns: 400 });
    const channels = names.map((parts) => parts.join(".")).filter(Boolean);
    await db.query("select herald.publish(channel) from unnest($1::text[]) channel", [channels]);
    await db.query("select herald.maintain()");
    const since = await oldestCursor(db);
    const pattern = fc
      .tuple(fc.array(fc.oneof(part, fc.constant("*")), { minLength: 1, maxLength: 2 }), fc.boolean())
      .map(([parts, open]) => ({ pattern: [...parts, ...(open ? [">"] : [])].join(".") }));
    const topics = fc.array(fc.oneof(pattern, part), { minLength: 1, maxLength: 3 });
    const padding = numbers(100).map((number) => ({ pattern: `unused.${number}.*` }));
    expect(toFilter(padding).pattern).toBeNull();
    const agree = fc.asyncProperty(topics, async (chosen) => {
      const map = new TopicMap();
      for (const topic of chosen) {
        checkTopic(topic);
        map.set(topic, true);
      }
      // With the padding, the patterns are matched by a tree instead of a regular expression.
      for (const filter of [toFilter(chosen), toFilter([...chosen, ...padding])]) {
        const page = await readPage(db.query, filter, since);
        const matched = page.entries.map((entry) => entry.channel);
        expect(matched).toEqual(channels.filter((channel) => map.match(channel).length));
      }
    });
    await fc.assert(agree, { seed: 2, numRuns: 100 });
  });

  test("a pruned cursor gives one expired gap, and then what is still kept", async () => {
    const db = await logDatabase(clusterUrl());
    const herald = await reader(db.url);
    const live = await record(herald, "c");
    await db.publish("c", "1", "2");
    await live.sees("1", "2");
    await db.pruneWith("retention = '0'");
    await db.publish("c", "3");

    await (await record(herald, "c", { since: live.events[0].cursor })).sees("gap:expired", "3");
    await (await record(herald, "c", { since: live.events[1].cursor })).sees("3");
    await live.sees("1", "2", "3");
  });

  utf8Test("payloads and channels are taken up to their limits, and refused past them", async () => {
    const db = await logDatabase(clusterUrl());
    const herald = await reader(db.url);
    const channel = `${"é".repeat(127)}x`;
    const live = await record(herald, channel);
    const text = "😀".repeat(MAX_LOG_PAYLOAD_BYTES / 4 - 1);
    await herald.notify(channel, `${text}ab`);
    await expect.poll(() => live.events[0]?.data === `${text}ab`).toBe(true);

    await expect(herald.notify(channel, `${text}abc`)).rejects.toMatchObject({ code: "PAYLOAD_TOO_LARGE" });
    await expect(herald.notify(`${channel}x`, 1)).rejects.toMatchObject({ code: "INVALID_CHANNEL" });
    await expect(db.publish("c", `${text}abcde`)).rejects.toThrow(/1048577 bytes.*limit is 1048576/);
    for (const bad of [`${channel}x`, "", null])
      await expect(db.publish(bad, "1")).rejects.toThrow(/1 to 255/);
  });

  test("reading and publishing are separate rights, and nobody has either at first", async () => {
    const db = await logDatabase(clusterUrl());
    const [reads, writes] = [await db.role("Reads"), await db.role("writes")];
    const forbidden = (mend) => ({ code: "FORBIDDEN", message: expect.stringContaining(mend) });
    await expect(reader(reads.url)).rejects.toMatchObject(forbidden("grant_listen"));
    const stranger = await db.session(reads.url);
    await expect(stranger.query("select herald.grant_read(current_user)")).rejects.toThrow(
      /permission denied/,
    );
    const openToAll = await db.value(
      `select array(
      select proname::text from pg_proc
      where pronamespace = 'herald'::regnamespace and prosecdef and has_function_privilege($1, oid, 'execute')
      union all select relname::text from pg_class
      where relnamespace = 'herald'::regnamespace and relkind in ('r', 'v') and has_table_privilege($1, oid, 'select')
        and relname !~ '^(migrations$|right_objects$|(access_)?rules$|watch|queries$|query_definitions$|note_triggers$)')`,
      [reads.name],
    );
    // The view shows a role only the notes that it wrote itself, during a truncate.
    expect(openToAll.sort()).toEqual(["own_covered_partitions", "schema_version"]);

    await db.query("select herald.grant_read($1), herald.grant_publish($2)", [reads.name, writes.name]);
    const [listener, sender] = [await reader(reads.url), await reader(writes.url)];
    const live = await record(listener, "c");
    await sender.notify("c", 1);
    await live.sees("1");
    await expect(listener.notify("c", 2)).rejects.toMatchObject(forbidden("grant_publish"));
    await expect(sender.listen("c")).rejects.toMatchObject(forbidden("grant_listen"));
    expect((await stranger.query("select messages::int from herald.log_status")).rows).toEqual([
      { messages: 1 },
    ]);

    await db.query("select herald.revoke_publish($1), herald.grant_read($1)", [writes.name]);
    await expect(sender.notify("c", 3)).rejects.toMatchObject(forbidden("grant_publish"));
    await (await record(sender, "c", { replayLast: true })).sees("1");
  });
});

test("the log and plain NOTIFY each hear only their own", async () => {
  const db = await logDatabase();
  const [durable, plain] = [await reader(db.url), await reader(db.url, { durable: false })];
  const [logged, notified] = [await record(durable, "c"), await record(plain, "c")];
  await durable.notify("c", 1);
  await plain.notify("c", 2);
  await durable.notify("c", 3);
  await logged.sees("1", "3");
  await notified.sees("2");
});

test("a new listener does not get what was committed before it, sequenced or not", async () => {
  const db = await logDatabase();
  await db.publishMany("c", 12_000);
  const live = await record(await reader(db.url), "c");
  await db.publish("c", "new");
  await live.sees("new");
});

test("publish takes text, json, jsonb or nothing, and keeps the text", async () => {
  const db = await logDatabase();
  const live = await record(await reader(db.url), "c");
  await db.query(`select herald.publish('c', '{"a":  1}'), herald.publish('c', json_build_array(1)),
    herald.publish('c', jsonb_build_array(2)), herald.publish('c'), herald.publish('c', null)`);
  await live.sees('{"a":  1}', "[1]", "[2]", "", "");
});

test("concurrent notify calls keep their order, equal ones too, and one in a transaction shares its fate", async () => {
  const db = await logDatabase();
  const herald = await reader(db.url);
  const live = await record(herald, "c");
  const client = await db.session();
  await client.query("begin");
  await herald.notify("c", "never", { client });
  await client.query("rollback; begin");
  await herald.notify("c", 99, { client });
  const sent = Array.from({ length: 500 }, (_, index) => index % 7);
  await Promise.all(sent.map((value) => herald.notify("c", value)));
  await live.sees(sent.map(String));
  await client.query("commit");
  await live.sees(sent.map(String), "99");
});

test("patterns and names share a connection, with few topics or with many", async () => {
  const db = await logDatabase();
  const herald = await reader(db.url);
  const [one, rest] = [await record(herald, { pattern: "a.*" }), await record(herald, { pattern: "a.>" })];
  const publishAll = () => db.query("select herald.publish(c, c) from unnest('{a,a.b.c,b,7,a.b}'::text[]) c");
  await publishAll();
  const many = await record(herald, numbers(300));
  await publishAll();
  await one.sees("a.b", "a.b");
  await rest.sees("a.b.c", "a.b", "a.b.c", "a.b");
  await many.sees("7");
});

test("a page is bounded in rows, in bytes, and in how far it looks", async () => {
  const db = await logDatabase();
  await db.query("select herald.publish('big', repeat('x', 400000)) from generate_series(1, 5)");
  await db.publishMany("small", 21_000);
  await db.publish("rare", "found");
  while (await db.value("select more from herald.maintain()"));
  const since = await oldestCursor(db);
  const read = (channel, after, limit) => readPage(db.query, toFilter([channel]), after, limit);

  expect(await read("small", since, 7)).toMatchObject({ entries: { length: 7 }, more: true });
  expect(await read("small", since, Infinity)).toMatchObject({ entries: { length: 1000 }, more: true });
  expect(await read("big", since, 1000)).toMatchObject({ entries: { length: 3 }, more: true });
  const pattern = { pattern: "rare" };
  const empty = await read(pattern, since, 1000);
  expect(empty).toMatchObject({ entries: [], more: true });
  expect(await read(pattern, empty.cursor, 1000)).toMatchObject({
    entries: [{ payload: "found" }],
    more: false,
  });
});

test("durable mode works on postgres.js, with notify inside its transactions", async () => {
  const db = await logDatabase();
  const sql = postgres(db.url);
  onTestFinished(() => sql.end());
  const herald = await reader(postgresDriver(sql));
  const live = await record(herald, { pattern: "c.*" });
  await herald.notify("c.1", { a: 1 });
  await sql.begin((client) => herald.notify("c.2", 2, { client }));
  await live.sees('{"a":1}', "2");
  await (await record(herald, { pattern: "c.*" }, { since: live.events[0].cursor })).sees("2");
});

test("a database without the schema is NOT_INSTALLED, and one with a newer schema is refused", async () => {
  const [bare, newer] = [await freshDatabase(), await logDatabase()];
  await expect(reader(bare.url)).rejects.toMatchObject({ code: "NOT_INSTALLED" });
  const lazy = await reader(bare.url, { lazy: true });
  await expect(lazy.notify("c", 1)).rejects.toMatchObject({ code: "NOT_INSTALLED" });
  await newer.query("insert into herald.migrations values (999, 'later')");
  await expect(reader(newer.url)).rejects.toMatchObject({ code: "UNSUPPORTED" });
});
