import * as fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { partialSink } from "../../src/drivers/sql-driver.ts";
import { toSqlDriver } from "../../src/drivers/target.ts";
import { logDriver } from "../../src/log/driver.ts";
import { logDatabase } from "../support/durable.ts";

test("whatever their cursors, readers that are served together get what each would get alone", async () => {
  const db = await logDatabase();
  await db.publishMany("a.0", 5);
  const pruned = await db.value("select herald.maintain(); select herald.cursor_at(2)");
  await db.pruneWith("retention = '0 s'");
  await db.query(`select count(herald.publish(case when n % 200 < 3 then 'b.' else 'a.' end || n % 4, n::text))
    from generate_series(1, 1500) n`);
  await db.query("select herald.maintain()");
  const kept = await db.value("select array(select herald.cursor_at(n) from generate_series(5, 1505, 50) n)");
  const strays = [pruned, "other.7.1", kept[3].replace(/\w+$/, "beef"), kept[3].replace(/\.\d+\./, ".9999.")];

  const driver = logDriver(toSqlDriver(db.url));
  const connection = await driver.connect(partialSink({}), {
    signal: new AbortController().signal,
    onError() {},
  });
  onTestFinished(() => connection.close().then(() => driver.close()));
  /** Reads on until each has reached its end or is left where it is. Gives each reader's entries and last cursor. */
  const readOut = async (requests, readPages) => {
    const readers = requests.map((request) => ({ ...request, entries: [], limit: 1000 }));
    for (let left = readers; left.length; ) {
      const pages = await readPages(left);
      expect(pages.some(Boolean)).toBe(true);
      left = left.filter((reader, index) => {
        const page = pages[index];
        if (!page) return true;
        const hasMoved = page.cursor !== reader.after;
        reader.entries.push(...page.entries);
        Object.assign(reader, { after: page.cursor, more: page.more });
        return page.more && hasMoved;
      });
    }
    return readers;
  };

  const cursor = fc.oneof({ arbitrary: fc.constantFrom(...kept), weight: 5 }, fc.constantFrom(...strays));
  const request = fc.record({
    topics: fc.subarray(["a.1", "b.0", "b.1", "none", { pattern: "b.*" }, { pattern: "*.2" }], {
      minLength: 1,
    }),
    after: fc.oneof({ arbitrary: cursor, weight: 9 }, fc.constant("not, a cursor")),
    until: cursor,
  });
  const property = fc.asyncProperty(fc.array(request, { minLength: 2, maxLength: 12 }), async (requests) => {
    const alone = (left) =>
      Promise.all(left.map(({ topics, after, until }) => connection.read(topics, after, 1000, until)));
    expect(await readOut(requests, (left) => connection.readTogether(left))).toEqual(
      await readOut(requests, alone),
    );
  });
  await fc.assert(property, { seed: 23, numRuns: 25 });
});
