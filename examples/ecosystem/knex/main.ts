// Knex: the install script runs in a migration, and `notify` joins a transaction.
import { join } from "node:path";
import knex from "knex";
import { connect } from "pgherald";
import { bookTwice, checkSeats } from "../bookings.ts";

const url = process.env.DATABASE_URL;
const db = knex({ client: "pg", connection: url });
await db.migrate.latest({ directory: join(import.meta.dirname, "migrations"), loadExtensions: [".ts"] });
const herald = await connect(url, { durable: true });

await bookTwice(herald, (title, seats) =>
  db.transaction(async (trx) => {
    await trx("tickets").insert({ title, seats });
    await herald.notify("tickets", { title }, { client: trx });
    checkSeats(seats);
  }),
);

await herald.close();
await db.destroy();
