// A durable reader goes on after it was away or slow.
import { expect, onTestFinished, test } from "vitest";
import { startProxy } from "../../dev/proxy.ts";
import { logDatabase, numbers, reader, record } from "../support/durable.ts";

const oldestCursor = (db) => db.value("select herald.cursor_at(0)");

test.each(["cut", "freeze"])(
  "after a %s of the link, the stream goes on with no gap and no repeat",
  async (fault) => {
    const db = await logDatabase();
    const proxy = await startProxy(db.url);
    onTestFinished(() => proxy.close());
    const herald = await reader(proxy.url, { heartbeatMs: 100, heartbeatTimeoutMs: 500 });
    const live = await record(herald, "c");
    proxy[fault]();
    await db.publish("c", "1");
    await live.sees("1");
    proxy.refuse();
    await db.publish("c", "2", "3");
    proxy.restore();
    await db.publish("c", "4");
    await live.sees("1", "2", "3", "4");
  },
);

test("a reader that was away for longer than the retention gets an expired gap", async () => {
  const db = await logDatabase();
  const proxy = await startProxy(db.url);
  onTestFinished(() => proxy.close());
  const live = await record(await reader(proxy.url), "c");
  proxy.refuse();
  await db.publish("c", "pruned");
  await db.pruneWith("retention = '0'");
  await db.publish("c", "kept");
  proxy.restore();
  await live.sees("gap:expired", "kept");
});

test("a cursor of another log, or one that was cut short, gives an expired gap and then the live stream", async () => {
  const [db, other] = [await logDatabase(), await logDatabase()];
  await db.publish("c", "old");
  const herald = await reader(db.url);
  const cursors = [await oldestCursor(other), (await oldestCursor(db)).slice(0, -1)];
  const readers = [];
  for (const since of cursors) readers.push(await record(herald, "c", { since }));
  await db.publish("c", "new");
  for (const each of readers) await each.sees("gap:expired", "new");
});

test("a slow reader catches up from the log, and does not delay a quick one", async () => {
  const db = await logDatabase();
  const herald = await reader(db.url, { bufferSize: 10 });
  const slow = await herald.listen("c");
  const quick = await record(herald, "c");
  await db.publishMany("c", 2500);
  await quick.sees(numbers(2500));
  const seen = [];
  for await (const event of slow) {
    if (seen.push(event.payload) === 2500) await db.publish("c", "2501");
    if (seen.length === 2501) break;
  }
  expect(seen).toEqual(numbers(2501));
});
