// Copies, listeners, caches and groups on real Postgres, when a table changes and its triggers do not see it.
import { expect, onTestFinished, test } from "vitest";
import { startPostgres } from "../../dev/postgres.ts";
import { connect as connectToDatabase, consume, createCache, liveRows } from "../../src/index.ts";
import { logDatabase, reader, record } from "../support/durable.ts";
import { ACCOUNTS, ROW_PATHS, startRows } from "../support/rows.ts";

const WATCH = "select herald.watch('accounts', 'shop.{shop}', rows => true)";

test.for(ROW_PATHS)(
  "through %s, copies follow a migration, and other channels notice nothing",
  async (path) => {
    const { db, connect, write, settled } = await startRows(path);
    await db.query(`insert into accounts values (1), (2); create table others (id int primary key);
    select herald.watch('others', 'shop.other.table', rows => true)`);
    const client = await connect();
    const [full, empty] = [await liveRows(client, "shop.1"), await liveRows(client, "shop.2")];
    const [listener, bystander] = [
      await record(client, { pattern: "shop.*" }),
      await record(client, "shop.other.table"),
    ];
    const shapes = new Set();
    full.on("change", () =>
      shapes.add(new Set(full.rows.map((row) => `${Object.keys(row)} ${typeof row.balance}`)).size),
    );

    await db.query("select herald.mute('accounts'); insert into accounts values (3, 2)");
    await settled(empty, 2);
    await listener.sees("gap:unreported");
    for (const sql of [
      "alter table accounts add extra int default 7",
      "alter table accounts rename note to remark",
      "alter table accounts alter balance type text",
      "alter table accounts drop constraint accounts_pkey, add primary key (shop, id)",
      `select herald.unwatch('accounts'); insert into accounts values (4, 1); ${WATCH}`,
    ]) {
      await db.query(sql);
      await full.awaitTransaction(await write("update accounts set extra = extra + 1 where id = 1"));
      await settled(full);
    }
    await db.query("alter table accounts drop extra");
    await settled(full);
    await settled(empty, 2);
    expect([...shapes]).toEqual([1]);

    await db.query("insert into others values (1)");
    await expect.poll(() => bystander.seen()).toEqual([expect.stringContaining("insert")]);
    await expect.poll(() => db.query("select from herald.watches where not compiled")).toEqual([]);
  },
);

test("a Hub that follows many channels through one pattern sends a reload only to those that it concerns", async () => {
  const { db, connect } = await startRows("the edge by bridge", {
    HERALD_MAX_HUB_CHANNELS: "2",
    HERALD_MAX_PUBLIC_CHANNELS: "10",
  });
  const client = await connect();
  const [concerned, bystander] = await Promise.all(
    ["shop.1", "shop.other.table", "shop.2", "shop.3"].map((channel) => record(client, channel)),
  );
  await db.query("select herald.mute('accounts'); insert into accounts values (1)");
  await concerned.sees("gap:unreported");
  await db.query("select herald.publish('shop.other.table', '1')");
  await bystander.sees("1");
});

test("copies outlast the steps of a migration, and close with the cause if it leaves them no rows", async () => {
  const { db, connect, settled } = await startRows("Node");
  await db.query("insert into accounts values (1)");
  const live = await liveRows(await connect(), "shop.1");
  const replace =
    "create table accounts (like old including all); insert into accounts select id + 1 from old";
  for (const [harm, mend] of [
    ["alter table accounts disable trigger user; update accounts set balance = 1", WATCH],
    [`alter table accounts rename to old; ${replace}`, WATCH],
    ["drop table accounts", `${replace}; ${WATCH}`],
  ]) {
    await db.query(harm);
    await expect.poll(() => live.status).toBe("stale");
    await db.query(mend);
    await settled(live);
  }
  await db.query("alter table accounts drop id");
  await expect
    .poll(() => live.error)
    .toMatchObject({ code: "UNSUPPORTED", message: expect.stringContaining("need a key") });
});

test("after a change of owner, the watch is compiled for the new one, who can then add a partition", async () => {
  const db = await logDatabase();
  const owner = await db.role("owner");
  await db.query(`create table t (id int primary key) partition by range (id); select herald.watch('t', rows => true);
    grant create on schema public to "${owner.name}"`);
  const live = await liveRows(await reader(db.url), "t");
  await db.query(`alter table t owner to "${owner.name}"`);
  await expect.poll(() => db.value("select compiled from herald.watches")).toBe(true);
  await (await db.session(owner.url)).query(
    "create table leaf partition of t default; insert into t values (1)",
  );
  await expect.poll(() => live.rows).toEqual([{ id: 1 }]);
});

test("a crash that empties an unlogged table empties its copies", async () => {
  const cluster = await startPostgres();
  onTestFinished(() => cluster.destroy());
  const db = await logDatabase(cluster.url);
  await db.query(`${ACCOUNTS}; alter table accounts set unlogged`);
  const live = await liveRows(await reader(db.url), "shop.1");
  for (const id of [1, 2]) {
    await db.query("insert into accounts values ($1)", [id]);
    await expect.poll(() => live.rows).toMatchObject([{ id }]);
    await cluster.crash();
    await cluster.start();
    await expect.poll(() => [live.status, live.rows]).toEqual(["live", []]);
  }
});

test("a group gets the gap in its place, and only for its own channels", async () => {
  const db = await logDatabase();
  await db.query(`${ACCOUNTS}; create table others (id int); select herald.watch('others', durable => true)`);
  const heard = [];
  const group = await consume(db.url, {
    group: "g",
    channels: { pattern: "*.1" },
    handler: ({ data }) => void heard.push(data.key.id),
    onGap: ({ reason }) => void heard.push(reason),
  });
  onTestFinished(() => group.close());
  for (const [sql, expected] of [
    ["select herald.mute('others'); insert into accounts values (1)", [1]],
    ["select herald.mute('accounts'); insert into accounts values (2)", [1, "unreported"]],
    ["insert into accounts values (3)", [1, "unreported", 3]],
  ]) {
    await db.query(sql);
    await expect.poll(() => heard).toEqual(expected);
  }
});

test.for([true, false])("a cache forgets what may have changed unreported (durable: %s)", async (durable) => {
  const db = await logDatabase();
  await db.query(`create table t (id int primary key, shop int, n int); insert into t values (1, 1, 0);
    select herald.watch('t', 't.{shop}', durable => ${durable})`);
  await using herald = await connectToDatabase(db.url, { durable });
  const bystander = await record(herald, "t");
  await using cache = createCache(herald, {
    channel: "t.1",
    key: ({ data }) => data.key.id,
    load: () => db.value("select n from t"),
  });
  for (const [n, sql] of [
    "select herald.mute('t'); update t set n = 1",
    "alter table t alter n type int using 2",
    "alter table t disable trigger user; update t set n = 3; alter table t enable trigger user",
    "select herald.unwatch('t'); update t set n = 4",
  ].entries()) {
    expect(await cache.get(1)).toBe(n);
    await db.query(sql);
    await expect.poll(() => cache.get(1)).toBe(n + 1);
  }
  expect(bystander.seen()).toEqual([]);
});

test("a load whose 60,000 rows are replaced under it is told to start again, and is not too large", async () => {
  const { db, connect } = await startRows("Node");
  const replace = (from) =>
    db.query(`select herald.mute('accounts'); delete from accounts;
      insert into accounts select ${from} + n from generate_series(1, 60000) n`);
  await replace(0);
  const herald = await connect();
  const load = async () => {
    let after: string | undefined;
    for (let pages = 1; ; pages++) {
      ({ next: after } = await herald.rows({ channel: "shop.1", after }, new AbortController().signal));
      if (pages === 10) await replace(100_000);
      if (!after) return;
    }
  };
  await expect(load()).rejects.toMatchObject({ code: "INVALID_OPTION" });
  const live = await liveRows(herald, "shop.1");
  expect([live.rows.length, live.rows[0].id]).toEqual([60_000, 100_001]);
});
