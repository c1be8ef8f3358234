// Drizzle: the install script is a custom migration, and `notify` joins a transaction.
import { join } from "node:path";
import { drizzle } from "drizzle-orm/node-postgres";
import { migrate } from "drizzle-orm/node-postgres/migrator";
import { integer, pgTable, text } from "drizzle-orm/pg-core";
import { connect } from "pgherald";
import { bookTwice, checkSeats } from "../bookings.ts";

const tickets = pgTable("tickets", { title: text().primaryKey(), seats: integer().notNull() });

const db = drizzle(process.env.DATABASE_URL ?? "");
await migrate(db, { migrationsFolder: join(import.meta.dirname, "migrations") });
const herald = await connect(db, { durable: true });

await bookTwice(herald, (title, seats) =>
  db.transaction(async (tx) => {
    await tx.insert(tickets).values({ title, seats });
    await herald.notify("tickets", { title }, { client: tx });
    checkSeats(seats);
  }),
);

await herald.close();
await db.$client.end();
