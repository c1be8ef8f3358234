// Prisma: `notify` joins an interactive transaction. Run `npx prisma migrate deploy` first.
import { PrismaPg } from "@prisma/adapter-pg";
import { connect } from "pgherald";
import { bookTwice, checkSeats } from "../bookings.ts";
import { PrismaClient } from "./generated/client.ts";

const url = process.env.DATABASE_URL;
const prisma = new PrismaClient({ adapter: new PrismaPg({ connectionString: url }) });
const herald = await connect(url, { durable: true });

await bookTwice(herald, (title, seats) =>
  prisma.$transaction(async (tx) => {
    await tx.ticket.create({ data: { title, seats } });
    await herald.notify("tickets", { title }, { client: tx });
    checkSeats(seats);
  }),
);

await herald.close();
await prisma.$disconnect();
