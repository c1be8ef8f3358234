// `notify` inside a pg transaction: the message goes out only if the transaction commits.
import pg from "pg";
import { connect } from "pgherald";

const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL });
const herald = await connect(pool);
await pool.query("create table if not exists tickets (title text, seats integer)");
const tickets = await herald.listen("tickets");

async function book(title: string, seats: number): Promise<void> {
  const client = await pool.connect();
  try {
    await client.query("begin");
    await client.query("insert into tickets values ($1, $2)", [title, seats]);
    await herald.notify("tickets", { title }, { client });
    if (seats > 10) throw new Error("too many seats");
    await client.query("commit");
  } catch (error) {
    await client.query("rollback");
    throw error;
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
