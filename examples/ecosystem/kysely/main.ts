// Kysely: the install script runs in a migration, and `notify` joins a transaction.
import { readFileSync } from "node:fs";
import { Kysely, PostgresDialect, sql } from "kysely";
import { type Migration, Migrator } from "kysely/migration";
import pg from "pg";
import { connect } from "pgherald";
import { bookTwice, checkSeats } from "../bookings.ts";

const script = readFileSync(new URL("../herald.sql", import.meta.url), "utf8");
const migrations: Record<string, Migration> = {
  "0_tickets": {
    async up(db) {
      await sql`create table if not exists tickets (title text primary key, seats integer not null)`.execute(
        db,
      );
    },
  },
  "1_herald": {
    async up(db) {
      await sql.raw(script).execute(db);
    },
  },
};

const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL });
const db = new Kysely<{ tickets: { title: string; seats: number } }>({
  dialect: new PostgresDialect({ pool }),
});
const { error } = await new Migrator({
  db,
  provider: { getMigrations: async () => migrations },
}).migrateToLatest();
if (error) throw error;
const herald = await connect(pool, { durable: true });

await bookTwice(herald, (title, seats) =>
  db.transaction().execute(async (trx) => {
    await trx.insertInto("tickets").values({ title, seats }).execute();
    await herald.notify("tickets", { title }, { client: trx });
    checkSeats(seats);
  }),
);

await herald.close();
await db.destroy();
