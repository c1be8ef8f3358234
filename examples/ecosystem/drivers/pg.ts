// `notify` inside a pg transaction: the message goes out only if the transaction commits.
import pg from "pg";
import { connect } from "pgherald";
import { bookTwice, checkSeats } from "../bookings.ts";

const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL });
await pool.query("create table if not exists tickets (title text primary key, seats integer not null)");
const herald = await connect(pool);

await bookTwice(herald, async (title, seats) => {
  // A pool is not a transaction, so take one client from it and pass that.
  const client = await pool.connect();
  try {
    await client.query("begin");
    await client.query("insert into tickets values ($1, $2)", [title, seats]);
    await herald.notify("tickets", { title }, { client });
    checkSeats(seats);
    await client.query("commit");
  } catch (error) {
    await client.query("rollback");
    throw error;
  } finally {
    client.release();
  }
});

await herald.close();
await pool.end();
