// `notify` inside a Drizzle transaction: the message goes out only if the transaction commits.
import { drizzle } from "drizzle-orm/node-postgres";
import { integer, pgTable, text } from "drizzle-orm/pg-core";
import pg from "pg";
import { connect } from "pgherald";

const table = pgTable("tickets", { title: text(), seats: integer() });

const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL });
const herald = await connect(pool);
await pool.query("create table if not exists tickets (title text, seats integer)");
const tickets = await herald.listen("tickets");

async function book(title: string, seats: number): Promise<void> {
  // Drizzle's `tx` does not expose its connection. Given one client, it runs the transaction on that.
  const client = await pool.connect();
  try {
    await drizzle(client).transaction(async (tx) => {
      await tx.insert(table).values({ title, seats });
      await herald.notify("tickets", { title }, { client });
      if (seats > 10) throw new Error("too many seats");
    });
  } finally {
    client.release();
  }
}

await book("Tosca", 99).catch((error) => console.log(`Rolled back: ${error.message}`));
await book("Carmen", 2);

for await (const event of tickets) {
  if (event.type === "message") console.log(`Heard: ${event.payload}`);
  break;
}
await herald.close();
await pool.end();
