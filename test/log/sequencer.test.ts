import pg from "pg";
import { expect, onTestFinished, test } from "vitest";
import { startPostgres } from "../../dev/postgres.ts";
import { sleep } from "../../src/core/async/time.ts";
import { PIN_SETTINGS } from "../../src/drivers/session-settings.ts";
import { toSqlDriver } from "../../src/drivers/target.ts";
import { logDatabase, numbers, reader, record } from "../support/durable.ts";
import { onEachServer } from "../support/versions.ts";

/** Which of the two wake-up locks the sequencer holds: 1 asleep, 2 dozing. */
const heldLocks = (db) =>
  db.value(`select array(select objid::int from pg_locks
    where locktype = 'advisory' and classid = 1751478881 and mode = 'ExclusiveLock'
      and database = (select oid from pg_database where datname = current_database()))`);

const logged = (db) => db.value("select array(select payload from herald.log order by seq)");

/** Gives a function that tells whether a publish notified the sequencer. */
async function watchWakeUps(db) {
  const session = await db.session();
  let heard = 0;
  session.on("notification", () => heard++);
  await session.query('listen "herald.wake"');
  return async () => {
    const before = heard;
    await session.query("select herald.publish('c', 'probe')");
    return heard > before;
  };
}

onEachServer((clusterUrl) => {
  test("a writer notifies only a sequencer that sleeps, or dozes beside a long transaction", async () => {
    const db = await logDatabase(clusterUrl());
    const notifies = await watchWakeUps(db);
    expect(await notifies()).toBe(false);
    const long = await db.session();
    await long.query("begin; select herald.publish('c', 'long')");

    await reader(db.url);
    await expect.poll(() => heldLocks(db)).toEqual([2]);
    expect(await notifies()).toBe(true);
    await long.query("commit");
    await expect.poll(() => heldLocks(db)).toEqual([1]);
    expect(await logged(db)).toContain("long");
    expect(await notifies()).toBe(true);
    await expect.poll(() => logged(db)).toHaveLength(4);
  });

  test("several sequencers at once number each message once, in each writer's order, with no hole", async () => {
    const db = await logDatabase(clusterUrl());
    let writing = true;
    const sequence = async () => {
      const session = await db.session();
      await session.query(PIN_SETTINGS);
      let turn = { bookmark: null, held: 0 };
      for (let last = false; !last; ) {
        last = !writing;
        const text = "select * from herald.take_turn($1, $2, true)";
        [turn] = (await session.query(text, [turn.bookmark, turn.held])).rows;
      }
    };
    const write = async (channel) => {
      const session = await db.session();
      for (const payload of numbers(100))
        await session.query("select herald.publish($1, $2)", [channel, payload]);
    };
    const sequencers = [sequence(), sequence(), sequence()];
    await Promise.all(["a", "b", "c"].map(write));
    writing = false;
    await Promise.all(sequencers);

    expect(
      await db.query("select array_agg(payload order by seq) as p from herald.log group by channel"),
    ).toEqual(Array(3).fill({ p: numbers(100) }));
    expect(await db.value("select max(seq)::int from herald.log")).toBe(300);
  });

  test("a late commit in the middle of a backlog of several batches is not skipped", async () => {
    const db = await logDatabase(clusterUrl());
    const late = await db.session();
    await late.query("begin; select herald.publish('c', 'late')");
    await db.publishMany("c", 11_000);
    const step = async (bookmark) => (await db.query("select * from herald.sequence($1)", [bookmark]))[0];
    let batch = await step(null);
    while (!batch.moved) batch = await step(batch.bookmark);
    expect(batch).toMatchObject({ moved: 5000, more: true });
    await late.query("commit");
    while (batch.more) batch = await step(batch.bookmark);
    expect(await logged(db)).toEqual([...numbers(11_000), "late"]);
  });
});

test("an open transaction does not make the sequencer walk over the rows that it has already moved", async () => {
  const db = await logDatabase();
  const [old, session] = [await db.session(), await db.session()];
  await old.query("begin isolation level repeatable read; select herald.publish('c', 'old')");
  await db.publishMany("c", 20_000);
  let batch = { bookmark: null, more: true };
  while (batch.more)
    [batch] = (await session.query("select * from herald.sequence($1)", [batch.bookmark])).rows;
  await db.publish("c", "new");

  const entriesRead = async () => {
    const { rows } = await session.query(`select sum(pg_stat_get_xact_tuples_returned(oid))::int as n
      from pg_class where relnamespace = 'herald'::regnamespace`);
    return rows[0].n;
  };
  await session.query("begin");
  const before = await entriesRead();
  const { rows } = await session.query("select moved from herald.sequence($1)", [batch.bookmark]);
  expect(rows).toEqual([{ moved: 1 }]);
  expect((await entriesRead()) - before).toBeLessThan(50);
});

test("each reader uses one backend, one of them sequences, and another takes over when it closes", async () => {
  const db = await logDatabase();
  const first = await reader(db.url);
  await expect.poll(db.sequencerPid).not.toBeNull();
  const pid = await db.sequencerPid();
  const live = await record(await reader(db.url), "c");
  const backends = `select count(*)::int from pg_stat_activity
    where datname = current_database() and backend_type = 'client backend' and application_name <> 'test'`;
  expect(await db.value(backends)).toBe(2);
  await first.close();
  await db.publish("c", "1");
  await live.sees("1");
  await expect.poll(async () => [null, pid].includes(await db.sequencerPid())).toBe(false);
});

test("a client that goes back to its pool keeps no lock and no setting", async () => {
  const db = await logDatabase();
  const pool = new pg.Pool({ connectionString: db.url, max: 2 });
  onTestFinished(() => pool.end());
  const herald = await reader(pool);
  await expect.poll(() => heldLocks(db)).toEqual([1]);
  await herald.close();
  expect((await pool.query("show idle_session_timeout")).rows).toEqual([{ idle_session_timeout: "0" }]);
  await expect.poll(() => heldLocks(db)).toEqual([]);
  expect(await db.sequencerPid()).toBeNull();
});

test("sequencing works where transactions are serializable by default", async () => {
  const db = await logDatabase();
  await db.query(`alter database ${db.name} set default_transaction_isolation = serializable`);
  const errors = [];
  const herald = await reader(db.url, { onError: (error) => errors.push(error) });
  herald.on("status", (status) => errors.push(status));
  const live = await record(herald, "c");
  // The test's pool has sessions from before the setting.
  const scheduler = await db.session();
  for (const payload of numbers(50)) {
    await Promise.all([
      db.publish("c", payload),
      herald.listen(`other${payload}`),
      scheduler.query("select herald.maintain()"),
    ]);
  }
  await live.sees(numbers(50));
  expect(errors).toEqual([]);
});

test("with no reader messages wait, and herald.maintain sequences and prunes them", async () => {
  const db = await logDatabase();
  const status = async () =>
    (
      await db.query(
        `set local datestyle = iso;
         select messages::int, backlog::int, oldest_pending_at, last_sequenced_at from herald.log_status`,
      )
    )[0];
  const maintain = async () =>
    (await db.query("select sequenced::int, pruned::int from herald.maintain()"))[0];
  await db.publishMany("c", 10);
  const date = expect.any(Date);
  expect(await status()).toEqual({
    messages: 0,
    backlog: 10,
    oldest_pending_at: date,
    last_sequenced_at: null,
  });
  expect(await maintain()).toEqual({ sequenced: 10, pruned: 0 });

  await db.query(
    "update herald.log set sequenced_at = sequenced_at - interval '23 hours' - (seq <= 4)::int * interval '2 hours'",
  );
  expect(await maintain()).toEqual({ sequenced: 0, pruned: 4 });
  expect(await status()).toEqual({
    messages: 6,
    backlog: 0,
    oldest_pending_at: null,
    last_sequenced_at: date,
  });
});

test("the sequencer prunes by itself, in small steps", async () => {
  const db = await logDatabase();
  await db.publishMany("c", 11_000);
  while (await db.value("select more from herald.maintain()"));
  await db.query("update herald.settings set retention = '0'");
  expect(await db.value("select herald.prune()")).toBe(5000);
  await reader(db.url);
  await expect.poll(() => db.value("select count(*)::int from herald.log")).toBe(0);
});

test("rows that a restore copies in under a running sequencer are found", async () => {
  const db = await logDatabase();
  const live = await record(await reader(db.url), "c");
  await expect.poll(() => heldLocks(db)).toEqual([1]);
  await db.query("insert into herald.pending (writer, channel, payload) values ('3', 'c', 'copied')");
  await live.sees("copied");
});

test("a sequencer that hangs with its lock held does not stall the other readers for good", async () => {
  const db = await logDatabase();
  const hung = await db.session();
  await hung.query("select pg_advisory_lock(hashtextextended('herald.sequencer', 0))");
  const live = await record(await reader(db.url), "c");
  await db.publish("c", "1");
  await live.sees("1");
});

test("idle readers write no WAL, and each sends at most one query a second", async () => {
  const cluster = await startPostgres({
    settings: { autovacuum: "off", wal_level: "minimal", max_wal_senders: 0 },
  });
  onTestFinished(() => cluster.destroy());
  const db = await logDatabase(cluster.url);
  const calls = [0, 0];
  for (const index of calls.keys()) {
    const driver = toSqlDriver(db.url);
    const open = driver.connect.bind(driver);
    driver.connect = async (...args) => {
      const connection = await open(...args);
      for (const method of ["query", "ping"]) {
        const real = connection[method].bind(connection);
        connection[method] = (...given) => ++calls[index] && real(...given);
      }
      return connection;
    };
    const live = await record(await reader(driver), "c");
    await db.publish("c", "1");
    await live.sees("1");
  }
  await expect.poll(() => heldLocks(db)).toEqual([1]);
  // The first use of each function may tidy a catalog page, which is no write of ours.
  await db.query("vacuum");
  const position = () => db.value("select pg_current_wal_insert_lsn()");
  const before = await position();
  calls.fill(0);
  const startedAt = performance.now();
  // Long enough for every periodic task: the poll, the heartbeat, pruning and a standby's check.
  await sleep(6500);
  expect(await position()).toBe(before);
  expect(Math.min(...calls)).toBeGreaterThan(0);
  // A window can catch one more run of each of a reader's three frequent tasks than their rate alone gives.
  expect(Math.max(...calls)).toBeLessThanOrEqual((performance.now() - startedAt) / 1000 + 3);
});
