import { expect, onTestFinished, test } from "vitest";
import { WebSocket } from "ws";
import { BOARD, queryDatabase, shows, TRACKER } from "../queries/rig.ts";
import { startSystem } from "../system/system.ts";
import { onEachReleaseWithRows } from "./each-release.ts";

const ONE = { id: 1, title: "one", assignee: "Ann", comments: 1 };

onEachReleaseWithRows((release) => {
  test("its client follows a live query through the present gateway, also across a migration", async () => {
    const { database, worker } = await startSystem({ host: "node", durable: true });
    await database.query(`${TRACKER} delete from issues where id = 2`);
    await database.query("select herald.watch_query('shop.{project}', $1, key => '{id}')", [BOARD]);
    const released = await release.load("client");
    const client = await released.connect(worker.wsUrl, { WebSocket });
    onTestFinished(() => client.close());
    const board = await released.liveRows(client, "shop.1");
    expect(board.rows).toEqual([ONE]);
    const [{ txid }] = await database.query(
      "update users set name = 'Al' returning pg_current_xact_id()::text as txid",
    );
    await board.awaitTransaction(txid);
    expect(board.rows).toEqual([{ ...ONE, assignee: "Al" }]);
    await database.query("alter table issues alter title type text using 'uno'");
    await shows(board, [{ ...ONE, assignee: "Al", title: "uno" }]);
  });

  test("its reader has a live query only while a present reader is there to do the work", async () => {
    const db = await queryDatabase(`${TRACKER} delete from issues where id = 2`);
    await db.define("board.{project}", BOARD);
    const released = await release.load("index");
    const herald = await released.connect(db.url, { durable: true, onError() {} });
    onTestFinished(() => herald.close());
    await expect(released.liveRows(herald, "board.1")).rejects.toThrow(/0\.2\.0/);

    const present = await db.connected();
    const board = await released.liveRows(herald, "board.1");
    await db.query("update users set name = 'Al'");
    await shows(board, [{ ...ONE, assignee: "Al" }]);
    await present.close();
    await expect.poll(() => board.error?.message).toMatch(/0\.2\.0/);
  });
});
