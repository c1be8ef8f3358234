// The log keeps each transaction whole, and says where it ends on each channel.
import * as fc from "fast-check";
import { expect, test } from "vitest";
import { toFilter } from "../../src/log/filter.ts";
import { readPage } from "../../src/log/pages.ts";
import { Sequencer } from "../../src/log/sequencer.ts";
import { logDatabase, numbers, reader, record } from "../support/durable.ts";
import { onEachServer } from "../support/versions.ts";

const logged = (db) => db.query("select channel, payload, continues from herald.log order by seq");

/** The transactions' messages in a row, each marked if its transaction has a later one on its channel. */
const marked = (transactions) =>
  transactions.flatMap((messages) => {
    const last = new Map(messages.map(({ channel }, index) => [channel, index]));
    return messages.map((message, index) => ({ ...message, continues: index < last.get(message.channel) }));
  });

/** How many index entries and rows of the schema `work` reads, inside a transaction on `session`. */
async function entriesRead(session, work) {
  const count = async () => {
    const { rows } = await session.query(`select sum(pg_stat_get_xact_tuples_returned(oid))::int as n
      from pg_class where relnamespace = 'herald'::regnamespace`);
    return rows[0].n;
  };
  await session.query("begin");
  const before = await count();
  await work();
  const read = (await count()) - before;
  await session.query("commit");
  return read;
}

const queryOn = (session) => async (text, params) => (await session.query(text, params)).rows;

onEachServer((clusterUrl) => {
  test("however writers and sequencers interleave, transactions stay whole and follow those that they could see", async () => {
    const db = await logDatabase(clusterUrl());
    const sessions = await Promise.all([1, 2, 3, 4].map(() => db.session()));
    const steps = fc.record({
      act: fc.constantFrom("write", "write", "write", "commit", "commit", "rollback", "sequence", "sequence"),
      who: fc.nat(3),
      channel: fc.constantFrom("a", "b"),
      count: fc.oneof({ arbitrary: fc.integer({ min: 1, max: 3 }), weight: 14 }, fc.constant(2_600)),
    });
    const open = sessions.map(() => undefined);
    const bookmarks = [null, null, null, null];
    const committed = [];
    let written = 0;
    for (const { act, who, channel, count } of await fc.sample(steps, { seed: 11, numRuns: 400 })) {
      const session = sessions[who];
      if (act === "sequence") {
        bookmarks[who] = await db.value("select bookmark from herald.sequence($1)", [bookmarks[who]]);
      } else if (act === "write") {
        if (!open[who]) await session.query("begin");
        const payloads = numbers(count).map(() => String(++written));
        await session.query("select count(herald.publish($1, p)) from unnest($2::text[]) p", [
          channel,
          payloads,
        ]);
        const messages = [
          ...(open[who]?.messages ?? []),
          ...payloads.map((payload) => ({ channel, payload })),
        ];
        open[who] = { messages, sawCommitted: committed.length };
      } else if (open[who]) {
        await session.query(act);
        if (act === "commit") committed.push(open[who]);
        open[who] = undefined;
      }
    }
    while (await db.value("select more from herald.maintain()"));

    const log = await logged(db);
    const places = new Map(log.map(({ payload }, index) => [payload, index]));
    const startOf = ({ messages }) => places.get(messages[0].payload);
    expect(committed.length).toBeGreaterThan(30);
    expect(log.length).toBeGreaterThan(10_000);
    expect(log).toEqual(
      marked(committed.toSorted((a, b) => startOf(a) - startOf(b)).map((each) => each.messages)),
    );
    for (const later of committed) {
      const earlier = committed.slice(0, later.sawCommitted);
      expect(Math.max(...earlier.map(startOf))).toBeLessThan(startOf(later));
    }
    expect(await db.query("select from herald.backlog union all select from herald.backlog_plan")).toEqual(
      [],
    );
  });
});

test("a transaction of several batches ends on each channel where its last message is, whoever sequences it", async () => {
  const db = await logDatabase();
  const [large, small] = [await db.session(), await db.session()];
  const channelOf = (n) => (n === 1 ? "early" : n % 6_000 ? "busy" : "seldom");
  const messages = numbers(12_001).map((payload) => ({ channel: channelOf(Number(payload)), payload }));
  const publish = (some) =>
    large.query(
      "select count(herald.publish(channel, payload)) from json_to_recordset($1) as m (channel text, payload text)",
      [JSON.stringify(some)],
    );
  await large.query("begin");
  await publish(messages.slice(0, 7_000));
  await small.query("select herald.publish('busy', 'between')");
  await publish(messages.slice(7_000));
  await large.query("commit");
  await small.query("select herald.publish('busy', 'after')");

  const batches = [];
  for (let step = { more: true }; step.more; batches.push(step.moved))
    [step] = await db.query("select moved, more from herald.sequence()");

  expect(Math.max(...batches)).toBe(5_000);
  const [between, after] = ["between", "after"].map((payload) => [{ channel: "busy", payload }]);
  expect(await logged(db)).toEqual(marked([between, messages, after]));
});

test("a transaction of many bytes is moved in bounded batches, and stays whole", async () => {
  const db = await logDatabase();
  await db.query("select herald.publish('c', repeat('x', 1048576)) from generate_series(1, 10)");
  const batches = [];
  for (let step = { more: true }; step.more; batches.push(step.moved))
    [step] = await db.query("select moved, more from herald.sequence()");
  expect(batches.filter(Boolean)).toEqual([8, 2]);
  expect(await db.query("select seq::int from herald.log where not continues")).toEqual([{ seq: 10 }]);
});

test("the sequencer does not read the messages of an open transaction, with or without a bookmark", async () => {
  const db = await logDatabase();
  const [open, session] = [await db.session(), await db.session()];
  await open.query("begin; select count(herald.publish('c', 'open')) from generate_series(1, 20000)");
  let bookmark = null;
  const sequence = async () => {
    bookmark = (await session.query("select bookmark from herald.sequence($1)", [bookmark])).rows[0].bookmark;
  };
  for (const payload of ["1", "2"]) {
    await db.publish("c", payload);
    expect(await entriesRead(session, sequence)).toBeLessThan(50);
  }
  expect((await logged(db)).map(({ payload }) => payload)).toEqual(["1", "2"]);
});

test("a fence covers all that was committed on its channel, and a listener may take it", async () => {
  const db = await logDatabase();
  const { name, url } = await db.role("listens");
  await db.query("select herald.grant_listen($1)", [name]);
  const query = queryOn(await db.session(url));
  const fenceOf = async (channel) =>
    (await query("select fence from herald.fence($1, null)", [channel]))[0].fence;
  await db.publish("c", "1", "2");
  await db.publish("other", "3");
  await new Sequencer({ query }).flush();
  const [head, last] = [await fenceOf("other"), await fenceOf("c")];
  const cursors = await db.value("select array(select herald.cursor_at(n) from generate_series(0, 3) n)");
  expect({ head, last, unused: await fenceOf("unused") }).toEqual({
    head: cursors[3],
    last: cursors[2],
    // It names no message, and so it has no stamp.
    unused: cursors[0].replace(/\.\w+$/, ""),
  });
});

test("a rare channel is replayed, and its last message found, without reading the messages in between", async () => {
  const db = await logDatabase();
  await db.publish("rare", "first");
  await db.publishMany("busy", 12_000);
  await db.publish("seldom", "second");
  await db.publishMany("busy", 12_000);
  while (await db.value("select more from herald.maintain()"));
  await db.query("analyze herald.log");
  const since = await db.value("select herald.cursor_at(0)");
  const session = await db.session();
  const query = queryOn(session);

  const read = await entriesRead(session, async () => {
    expect(await readPage(query, toFilter(["seldom", "rare", "unused"]), since)).toMatchObject({
      entries: [{ payload: "first" }, { payload: "second" }],
      more: false,
    });
    expect(await query("select herald.last_on('rare')::int as seq")).toEqual([{ seq: 1 }]);
  });
  expect(read).toBeLessThan(50);

  // With this many names, each one's share of the index is smaller than a page.
  const mixed = await record(await reader(db.url), ["busy", "rare", "seldom", ...numbers(100)], { since });
  await mixed.sees("first", numbers(12_000), "second", numbers(12_000));
});
