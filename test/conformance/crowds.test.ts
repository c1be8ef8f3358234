// One party must not hold up the rest. Each crowd stays in place until a bystander has been served.
import { describe, expect, onTestFinished, test } from "vitest";
import { liveRows } from "../../src/index.ts";
import { logDatabase, reader, record } from "../support/durable.ts";
import { ROW_PATHS, startRows } from "../support/rows.ts";
import { faultProxy, HOSTS, range, signClaims, startSystem } from "../system/system.ts";

/** A load of `shop.slow.<n>` takes a minute, unless n is 0. */
const TABLES = `
  create table others as select 1 as id;
  create table slow as select n as id, n as shop from generate_series(0, 9) n;
  alter table others add primary key (id);
  alter table slow add primary key (id);
  create function naps(id int, shop int) returns boolean language plpgsql immutable cost 10000 as
    $$ begin perform pg_catalog.pg_sleep(least(shop, 1) * 60); return true; end $$;
  select herald.watch('others', channel => 'shop.others.all', rows => true),
    herald.watch('slow', channel => 'shop.slow.{shop}', rows => true, condition => 'public.naps(id, shop)')`;

const sessionsOf = (db, where = "true") =>
  db.query(`select pid from pg_stat_activity where datname = current_database()
    and backend_type = 'client backend' and application_name <> 'test' and ${where}`);

test.for(ROW_PATHS)("through %s, locked, slow and refused loads hold up no other", async (path) => {
  const { db, connect, write } = await startRows(path);
  await db.query(`${TABLES}; insert into accounts select n, n from generate_series(1, 50) n`);
  const warnings = [];
  const warned = (warning) => warnings.push(warning.name);
  process.on("warning", warned);
  onTestFinished(() => void process.off("warning", warned));
  const client = await connect();
  const crowd =
    path === "Node" ? [client] : [client, ...(await Promise.all(range(1, 24).map(() => connect())))];
  const loadAll = (channel) =>
    range(1, 50).map((shop) => liveRows(crowd[shop % crowd.length], channel(shop)));

  const locker = await db.session();
  await locker.query("begin; lock accounts");
  const waiting = loadAll((shop) => `shop.${shop}`);
  await expect.poll(() => sessionsOf(db, "wait_event = 'relation'"), { interval: 5 }).not.toEqual([]);
  const others = await liveRows(client, "shop.others.all");
  await others.awaitTransaction(await write("insert into others values (2)"));
  await locker.query("commit");
  expect((await Promise.all(waiting)).map(({ rows }) => rows[0].id)).toEqual(range(1, 50));

  const before = await sessionsOf(db);
  for (const refused of await Promise.allSettled(loadAll((shop) => `shop.none.${shop}`)))
    expect(refused.reason.code).toBe("UNSUPPORTED");
  const after = await sessionsOf(db);
  expect(after).toEqual(expect.arrayContaining(before));
  // The stream has one, questions have four, and a bridge has one more for its election.
  expect(after.length).toBeLessThanOrEqual(path === "the edge by bridge" ? 6 : 5);

  const hogs = await Promise.all(range(1, 4).map(() => connect()));
  for (const [index, hog] of hogs.entries()) liveRows(hog, `shop.slow.${index + 1}`).catch(() => {});
  const asleep = () => sessionsOf(db, "wait_event = 'PgSleep'");
  await expect.poll(asleep).not.toEqual([]);
  expect((await liveRows(client, "shop.slow.0")).rows).toHaveLength(1);
  expect(await asleep()).not.toEqual([]);
  await Promise.all(hogs.map((hog) => hog.close()));
  // The time limit would end them too, but only after twice as long.
  await expect.poll(asleep, { timeout: 5_000 }).toEqual([]);
  expect(warnings).not.toContain("MaxListenersExceededWarning");
});

test("a load ends at its time limit with an error that says so, and when its rows are closed", async () => {
  const { db, connect } = await startRows("the gateway in Node");
  await db.query(TABLES);
  const client = await connect();
  const asleep = () => sessionsOf(db, "wait_event = 'PgSleep'");
  const leaving = new AbortController();
  liveRows(client, "shop.slow.1", { signal: leaving.signal }).catch(() => {});
  await expect.poll(asleep).toHaveLength(1);
  leaving.abort();
  await expect.poll(asleep, { timeout: 5_000 }).toEqual([]);
  await expect(liveRows(client, "shop.slow.2")).rejects.toMatchObject({
    code: "TIMEOUT",
    message: expect.stringContaining("10 seconds"),
  });
});

describe.for(HOSTS)("at the %s host", (host) => {
  test("a rule whose table is locked holds its clients back, refuses none, and delays no other rule", async () => {
    const system = await startSystem({ host, durable: true, vars: { HERALD_PUBLIC_CHANNELS: "" } });
    const db = system.database;
    await db.query(`create table members as select 'ann' as name;
      create function is_member(claims jsonb) returns boolean language sql security definer
        return claims ->> 'sub' in (select name from members);
      create function anyone(claims jsonb) returns boolean language sql return true;
      select herald.allow('orders', 'is_member'), herald.allow('refunds', 'anyone')`);
    let tokens = 0;
    const signIn = (sub) => system.connect({ token: () => signClaims({ sub, nonce: tokens++ }) });
    const [member, newcomer, stranger] = await Promise.all(["ann", "ann", "bob"].map(signIn));
    const orders = await record(member, "orders");

    const locker = await db.session();
    await locker.query("begin; lock members");
    await member.refreshToken();
    await system.send("orders", 1);
    const opening = record(newcomer, "orders");
    const refused = stranger.listen("orders").catch(({ code }) => code);
    const refunds = await record(await signIn("cat"), "refunds");
    await system.send("refunds", 2);
    await refunds.sees("2");
    // Past the rules' own time limit, which once turned the wait into a refusal.
    await locker.query("select pg_sleep(1.5)");
    expect(orders.seen()).toEqual([]);
    await locker.query("commit");
    const opened = await opening;
    await system.send("orders", 3);
    await Promise.all([orders.sees("1", "3"), opened.sees("3")]);
    expect(await refused).toBe("FORBIDDEN");
  });

  test("clients that return to a host which has lost its memory share their reads of the log", async () => {
    const system = await startSystem({ host, durable: true, vars: { HERALD_LOG_READS_PER_SECOND: "2" } });
    const proxy = await faultProxy(system.worker.wsUrl);
    const publish = (payload) =>
      system.database.query(
        `select count(herald.publish('shop.' || n, '${payload}')) from generate_series(1, 150) n`,
      );
    const readers = await Promise.all(
      range(1, 150).map(async (shop) => record(await system.connect({ url: proxy.url }), `shop.${shop}`)),
    );
    await publish(1);
    for (const { sees } of readers) await sees("1");
    proxy.refuse();
    await system.worker.kill();
    await publish(2);
    await system.worker.restart({ wipe: true });
    proxy.restore();
    for (const { sees } of readers) await sees("1", "2");
    expect((await system.figures()).logReads).toBeLessThan(75);
  });
});

test("40 readers that listen just after a large commit wait for it, and keep their connections", async () => {
  const db = await logDatabase();
  const errors = [];
  const readers = await Promise.all(
    range(1, 40).map(() => reader(db.url, { onError: (error) => errors.push(error) })),
  );
  await db.publishMany("import", 200_000);
  const records = await Promise.all(readers.map((herald) => record(herald, "news")));
  await db.publish("news", "1");
  for (const { sees } of records) await sees("1");
  expect([errors, readers.filter((herald) => herald.stats().reconnects)]).toEqual([[], []]);
});
