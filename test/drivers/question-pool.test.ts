// The connections that answer clients' questions, through each client library.
import pg from "pg";
import postgres from "postgres";
import { describe, expect, onTestFinished, test } from "vitest";
import { configDriver, poolDriver } from "../../src/drivers/pg.ts";
import { postgresDriver } from "../../src/drivers/postgres.ts";
import { freshDatabase } from "../support/database.ts";

const DRIVERS = {
  pg: (url) => configDriver({ connectionString: url }),
  "a pool of pg": (url) => {
    const pool = new pg.Pool({ connectionString: url }).on("error", () => {});
    onTestFinished(() => pool.end());
    return poolDriver(pool);
  },
  "postgres.js": (url) => postgresDriver(postgres(url), postgres),
};

describe.for(Object.keys(DRIVERS))("through %s", (name) => {
  test("errors, locks, slow loads and askers who leave cost no connection, and change no setting", async () => {
    const db = await freshDatabase();
    await db.query("create table held ()");
    const driver = DRIVERS[name](db.url);
    onTestFinished(() => driver.close());
    const load = (table, signal = undefined) =>
      driver.questions.queryFor({ table, length: "unknown", signal });
    const sessions = (where = "true") =>
      db.query(`select pid from pg_stat_activity where datname = current_database()
        and backend_type = 'client backend' and application_name <> 'test' and ${where} order by pid`);
    const asleep = async () => (await sessions("wait_event = 'PgSleep'")).length;

    const text = String.raw`it's \ "$2"; --`;
    expect(await load("a")("select $1::text as text, $2::text as none", [text, null])).toEqual([
      { text, none: null },
    ]);
    await Promise.all(
      [..."aabbccddeeff"].map((table) => load(table)("select pg_sleep(0.01)").catch(() => {})),
    );
    const opened = await sessions();
    expect(opened.length).toBeLessThanOrEqual(4);
    for (let count = 0; count < 10; count++)
      await expect(load("a")("select 1 / 0")).rejects.toMatchObject({ code: "22012" });

    const locker = await db.session();
    await locker.query("begin; lock held");
    await expect(load("a")("table held")).rejects.toMatchObject({
      answer: { postponed: "locked", template: "a" },
    });

    const leaving = new AbortController();
    const long = load("a", leaving.signal)("select pg_sleep(60)").catch((error) => error.name);
    await expect(load("a")("select pg_sleep(60)")).rejects.toMatchObject({ answer: { postponed: "long" } });
    await expect.poll(asleep).toBe(1);
    leaving.abort();
    await expect.poll(asleep, { timeout: 5_000 }).toBe(0);
    expect(await long).toBe("AbortError");

    expect(await sessions()).toEqual(expect.arrayContaining(opened));
    expect(await driver.query("select current_setting('lock_timeout') as lock")).toEqual([{ lock: "0" }]);
  });
});
