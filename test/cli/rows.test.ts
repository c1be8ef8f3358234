import { expect, test } from "vitest";
import { hasTerminal, installedDatabase, jsonLines, run, start } from "./run.ts";

async function watchedOrders() {
  const db = await installedDatabase();
  await db.query(`insert into orders (item, total) values ('tea', 3), (e'ca\\x1bke', 9);
    select herald.watch('orders', rows => true)`);
  return db;
}

const tea = { id: 1, item: "tea", total: 3 };
const cake = { id: 2, item: "ca\x1bke", total: 9 };

test("in a pipe, rows prints the rows and then whole transactions, and fails when the watch is removed", async () => {
  const db = await watchedOrders();
  const { says, ended } = start(["rows", "orders", "--order-by=-total"], { db });
  await says('"live"');
  await db.query("update orders set total = 4 where id = 1; delete from orders where id = 2");
  await says(/"update".*\n.*"live"/);
  await db.query("select herald.unwatch('orders')");
  const { code, stdout, stderr } = await ended;
  expect(jsonLines(stdout)).toEqual([
    { op: "insert", new: cake, old: null },
    { op: "insert", new: tea, old: null },
    { op: "status", status: "live" },
    { op: "delete", new: null, old: cake },
    { op: "update", new: { ...tea, total: 4 }, old: tea },
    { op: "status", status: "live" },
    { op: "status", status: "stale" },
  ]);
  expect([code, stderr]).toEqual([1, expect.stringMatching(/^error: .*rows.*UNSUPPORTED\)\n$/)]);
});

test("rows --once ends by itself, and an unknown column is a usage error", async () => {
  const db = await watchedOrders();
  const [once, unknown] = await Promise.all([
    run(["rows", "orders", "--once"], { db }),
    run(["rows", "orders", "--order-by", "totl"], { db }),
  ]);
  expect([once.code, jsonLines(once.stdout).map((line) => line.new)]).toEqual([0, [tea, cake]]);
  expect(unknown).toMatchObject({ code: 2, stderr: expect.stringContaining("id, item, total") });
});

test.skipIf(!hasTerminal)(
  "on a terminal, rows draws a table again after each change, and text stays text",
  async () => {
    const db = await watchedOrders();
    const { says, child, ended } = start(["rows", "orders"], {
      db,
      terminal: true,
      shell: "exec {}",
      env: { NO_COLOR: "1" },
    });
    await says(/orders {2}2 rows {2}live\s+id +item +total\s+1 +tea +3\s+2 +ca\\u001bke +9/);
    await db.query("insert into orders (item) select 'bun' from generate_series(1, 100)");
    await says(/102 rows.*and 82 more rows/s);
    child.stdin.write("\x03");
    expect((await ended).code).toBe(0);
  },
);
