// Released code hears of a reload, and the triggers that a release compiled go on working until they are compiled again.
import { expect, onTestFinished, test } from "vitest";
import { PRESENT } from "../../scripts/releases/release.ts";
import { record } from "../client/record.ts";
import { freshDatabase } from "../support/database.ts";
import { onEachRelease, onEachReleaseWithRows } from "./each-release.ts";

const present = await PRESENT.load("index");

onEachRelease((release) => {
  test("a released listener gets a gap for a muted transaction, and a released group goes on past it", async () => {
    const [db, released] = [await freshDatabase(), await release.load("index")];
    await present.install(db.url);
    await db.query(
      "create table t (id int primary key, shop int); select herald.watch('t', 't.{shop}', rows => true)",
    );
    await using herald = await released.connect(db.url, { durable: true });
    const seen = await record(herald, "t.1");
    const live = await released.liveRows?.(herald, "t.1");
    const handled = [];
    const group = await released.consume(db.url, {
      group: "g",
      channels: "t.1",
      handler: ({ data }) => void handled.push(data.op),
    });
    onTestFinished(() => group.close());

    await db.query("select herald.mute('t'); insert into t values (1, 1)");
    await expect.poll(() => seen).toEqual(["gap:expired"]);
    await db.query("insert into t values (2, 1)");
    await expect.poll(() => handled).toEqual(["reload", "insert"]);
    // Only released readers run here, and one of them has to notice the change.
    await db.query("alter table t add extra int default 7");
    await expect.poll(() => seen.filter((event) => event === "gap:expired")).toHaveLength(2);
    if (live) await expect.poll(() => live.rows).toEqual(await db.query("select * from t order by id"));
  });
});

onEachReleaseWithRows((release) => {
  test("a watch with rows that the release compiled serves and follows them before it is compiled again", async () => {
    const [db, released] = [await freshDatabase(), await release.load("index")];
    const [installer, owner] = ["installer", "owner"].map((job) => `${db.name}_${job}`);
    const urlOf = (username: string) => Object.assign(new URL(db.url), { username }).href;
    await db.query(`create role ${installer} login password 'herald'; create role ${owner};
      grant create on database ${db.name} to ${installer}; grant create on schema public to ${owner}`);
    await released.install(urlOf(installer));
    // This owner may not publish, and the installer may not compile its watch.
    await db.query(
      `create table t (id int primary key, n int); alter table t owner to ${owner}; select herald.watch('t', rows => true)`,
    );
    await present.install(urlOf(installer));

    await using herald = await present.connect(db.url, { durable: true });
    const live = await present.liveRows(herald, "t");
    for (const sql of [
      "insert into t values (1, 1), (2, 2); delete from t where id = 2",
      "alter table t add extra int default 7",
      "alter table t alter id type int2; update t set n = 5",
      "truncate t",
    ]) {
      await db.query(sql);
      await expect.poll(() => live.rows, { message: sql }).toEqual(await db.query("table t"));
    }
    expect(await db.query("select compiled from herald.watches")).toEqual([{ compiled: false }]);
  });
});
