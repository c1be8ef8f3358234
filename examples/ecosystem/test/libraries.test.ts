// What pgherald does with the real objects of other libraries, beyond what the examples show.
import { PrismaPg } from "@prisma/adapter-pg";
import { drizzle } from "drizzle-orm/node-postgres";
import { drizzle as drizzleOnPostgresJs } from "drizzle-orm/postgres-js";
import knex from "knex";
import { CamelCasePlugin, Kysely, PostgresDialect } from "kysely";
import pg from "pg";
import postgres from "postgres";
import postgres3 from "postgres-3";
import { describe, expect, onTestFinished, test } from "vitest";
import { postgresDriver } from "../../../src/drivers/postgres.ts";
import { connect, textCodec } from "../../../src/index.ts";
import { freshDatabase } from "../../../test/support/database.ts";
import { logDatabase } from "../../../test/support/durable.ts";
import { read } from "../../../test/support/events.ts";
import { PrismaClient } from "../prisma/generated/client.ts";

const transaction = (db, work) => db.transaction(work);

const LIBRARIES = {
  Drizzle: { open: (url) => drizzle(url), transaction, close: (db) => db.$client.end() },
  "Drizzle on postgres.js": {
    open: (url) => drizzleOnPostgresJs(url),
    transaction,
    close: (db) => db.$client.end(),
    advice: /postgresDriver/,
  },
  Kysely: {
    open: (connectionString) =>
      new Kysely({
        dialect: new PostgresDialect({ pool: new pg.Pool({ connectionString }) }),
        plugins: [new CamelCasePlugin()],
      }),
    transaction: (db, work) => db.transaction().execute(work),
    close: (db) => db.destroy(),
    advice: /Kysely.*pg\.Pool/,
  },
  Knex: {
    open: (connection) => knex({ client: "pg", connection }),
    transaction,
    close: (db) => db.destroy(),
    advice: /Knex.*URL/,
  },
  Prisma: {
    open: (connectionString) => new PrismaClient({ adapter: new PrismaPg({ connectionString }) }),
    transaction: (db, work) => db.$transaction(work),
    close: (db) => db.$disconnect(),
    advice: /Prisma.*URL/,
  },
};

describe.each(Object.entries(LIBRARIES))("%s", (_, library) => {
  function open(url) {
    const db = library.open(url);
    onTestFinished(() => library.close(db));
    return db;
  }

  test.for([false, true])("notify joins its transaction, with durable %s", async (durable) => {
    const { url } = await logDatabase();
    const db = open(url);
    await using herald = await connect(url, { durable, probe: false, channels: { ">": textCodec() } });
    const subscription = await herald.listen("a?");
    const undone = library.transaction(db, async (client) => {
      await herald.notify("a?", "rolled back", { client });
      throw new Error("undo");
    });
    await expect(undone).rejects.toThrow("undo");
    const payloads = ["? $1 :name \\? '", '{"a": 1}', "2026-01-01T00:00:00Z", ""];
    await library.transaction(db, async (client) => {
      for (const payload of payloads) await herald.notify("a?", payload, { client });
    });
    expect(await read(subscription, 4)).toEqual(payloads);
  });

  test("a role that may not publish gets FORBIDDEN through it", async () => {
    const database = await logDatabase();
    const db = open((await database.role("nobody")).url);
    await using herald = await connect(database.url, { durable: true, probe: false });
    const sending = library.transaction(db, (client) => herald.notify("a", 1, { client }));
    await expect(sending).rejects.toMatchObject({ code: "FORBIDDEN" });
  });

  if (!library.advice) return;
  test("connect says what to pass instead of it", async () => {
    await expect(connect(open((await freshDatabase()).url))).rejects.toMatchObject({
      code: "INVALID_OPTION",
      message: expect.stringMatching(library.advice),
    });
  });
});

test.for([
  [3, postgres3],
  [4, postgres],
])(
  "postgres.js %i gives exact rows after Drizzle and the user have changed its types",
  async ([, create]) => {
    const types = { all: { to: 25, from: [16, 23], serialize: () => "x", parse: () => "x" } };
    const sql = create((await freshDatabase()).url, { types, transform: create.camel });
    drizzleOnPostgresJs(sql);
    const driver = postgresDriver(sql, create);
    onTestFinished(() => driver.close());
    const text = `select false as is_set, 7 as whole, '{"a_b": 1}'::json as data, $1::text as text`;
    expect(await driver.query(text, ["é"])).toEqual([
      { is_set: false, whole: 7, data: { a_b: 1 }, text: "é" },
    ]);
  },
);
