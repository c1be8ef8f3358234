// `notify` inside a postgres.js transaction: the message goes out only if the transaction commits.
import { connect } from "pgherald";
import { postgresDriver } from "pgherald/postgres";
import postgres from "postgres";

const sql = postgres(process.env.DATABASE_URL ?? "", { onnotice: () => {} });
const herald = await connect(postgresDriver(sql));
await sql`create table if not exists tickets (title text, seats integer)`;
const tickets = await herald.listen("tickets");

async function book(title: string, seats: number): Promise<void> {
  await sql.begin(async (tx) => {
    await tx`insert into tickets values (${title}, ${seats})`;
    await herald.notify("tickets", { title }, { client: tx });
    if (seats > 10) throw new Error("too many seats");
  });
}

await book("Tosca", 99).catch((error) => console.log(`Rolled back: ${error.message}`));
await book("Carmen", 2);

for await (const event of tickets) {
  if (event.type === "message") console.log(`Heard: ${event.payload}`);
  break;
}
await herald.close();
await sql.end();
