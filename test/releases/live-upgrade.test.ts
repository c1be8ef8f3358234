// An upgrade beside writers, open transactions and a backlog, and the released code after it.
import { expect, onTestFinished, test } from "vitest";
import { PRESENT } from "../../scripts/releases/release.ts";
import { record } from "../client/record.ts";
import { freshDatabase } from "../support/database.ts";
import { isFirst, node, onEachRelease } from "./each-release.ts";

const present = await PRESENT.load("index");
const script = await node([PRESENT.cli, "install", "--print"]);

onEachRelease((release) => {
  async function releasedDatabase() {
    const [db, released] = [await freshDatabase(), await release.load("index")];
    await released.install(db.url);
    return { db, released };
  }

  test("an upgrade lets writers pass while it waits for an open transaction, and loses none of their messages", async () => {
    const { db } = await releasedDatabase();
    const [open, writer, upgrader] = [await db.session(), await db.session(), await db.session()];
    await open.query("begin; select herald.publish('c', 'open')");

    // Only the upgrade from schema 8 needs herald.pending to itself.
    if (isFirst(release)) {
      await upgrader.query("set lock_timeout = '300ms'");
      await expect(upgrader.query(script)).rejects.toMatchObject({
        code: "55P03",
        message: expect.stringContaining("unchanged"),
      });
      await upgrader.query("reset lock_timeout");
    }
    const upgrading = upgrader.query(script);
    const waiting = `select from pg_locks where relation = 'herald.pending'::regclass and not granted
      and database = (select oid from pg_database where datname = current_database())`;
    if (isFirst(release)) await expect.poll(() => db.query(waiting), { interval: 5 }).toHaveLength(1);
    // The open transaction ends only after this write, so an upgrade that kept its place in the queue would hang.
    await writer.query("select herald.publish('c', 'passes')");
    await open.query("commit");
    await upgrading;

    await db.query("select herald.maintain()");
    expect(await db.query("select payload from herald.log order by seq")).toEqual([
      { payload: "open" },
      { payload: "passes" },
    ]);
  });

  test("a large backlog comes through with no rewrite of the log, and on schema 8 install() moves it first", async () => {
    const { db } = await releasedDatabase();
    await db.query("select count(herald.publish('c', n::text)) from generate_series(1, 50001) n");
    const files = () =>
      db.query(
        "select relname, relfilenode from pg_class where relnamespace = 'herald'::regnamespace and relname ~ '^log($|_pkey|_channel)' order by 1",
      );
    const before = await files();
    if (isFirst(release)) await expect(db.query(script)).rejects.toThrow(/large backlog.*herald.maintain/);
    await present.install(db.url);
    expect(await db.query("select messages::int, backlog::int from herald.log_status")).toEqual([
      isFirst(release) ? { messages: 50_001, backlog: 0 } : { messages: 0, backlog: 50_001 },
    ]);
    expect(await files()).toEqual(before);
  });

  test("after a rollback, the released code installs nothing, connects and consumes", async () => {
    const { db, released } = await releasedDatabase();
    await present.install(db.url);
    await released.install(db.url);
    await using herald = await released.connect(db.url, { durable: true });
    const seen = await record(herald, { pattern: "c.*" });
    const handler = () => Promise.reject(new Error("no"));
    const consumer = await released.consume(db.url, {
      group: "g",
      channels: "c.1",
      maxAttempts: 1,
      handler,
      onError() {},
    });
    onTestFinished(() => consumer.close());
    await herald.notify("c.1", 1);
    await expect.poll(() => seen).toEqual([1]);
    await expect.poll(() => db.query("select payload from herald.dead_letters")).toEqual([{ payload: "1" }]);
  });

  test("install mends and upgrades a released schema whose tables were emptied", async () => {
    const { db } = await releasedDatabase();
    await db.query("truncate herald.migrations, herald.settings, herald.log_state");
    await present.install(db.url);
    await using herald = await present.connect(db.url, { durable: true });
    const seen = await record(herald, "c");
    await herald.notify("c", 1);
    await expect.poll(() => seen).toEqual([1]);
  });
});
