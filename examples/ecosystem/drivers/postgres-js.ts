// `notify` inside a postgres.js transaction: the message goes out only if the transaction commits.
import { connect } from "pgherald";
import { postgresDriver } from "pgherald/postgres";
import postgres from "postgres";
import { bookTwice, checkSeats } from "../bookings.ts";

const sql = postgres(process.env.DATABASE_URL ?? "", { onnotice: () => {} });
await sql`create table if not exists tickets (title text primary key, seats integer not null)`;
const herald = await connect(postgresDriver(sql));

await bookTwice(herald, (title, seats) =>
  sql.begin(async (tx) => {
    await tx`insert into tickets values (${title}, ${seats})`;
    await herald.notify("tickets", { title }, { client: tx });
    checkSeats(seats);
  }),
);

await herald.close();
await sql.end();
