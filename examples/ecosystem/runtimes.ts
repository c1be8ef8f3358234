// A smoke test for Bun and Deno: a watched table's change reaches a listener, a consumer and a WebSocket client.
import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import process from "node:process";
import { connect, consume, type Herald, type HeraldEvent, install } from "pgherald";
import { connect as connectClient } from "pgherald/client";
import { postgresDriver } from "pgherald/postgres";
import { createGateway } from "pgherald/server";
import postgres from "postgres";

const url = process.env.DATABASE_URL ?? "";
const sql = postgres(url, { onnotice: () => {} });
await install(url);
await sql`create table if not exists shows (title text primary key)`;
await sql`select herald.watch('shows', durable => true)`;

const gateway = await createGateway(url, { durable: true, publicChannels: ["shows"] });
const server = createServer(gateway.middleware).listen(0, "127.0.0.1");
gateway.attach(server);
await once(server, "listening");

const listeners: Record<string, Omit<Herald, "notify">> = {
  pg: await connect(url, { durable: true }),
  "postgres.js": await connect(postgresDriver(sql), { durable: true }),
  WebSocket: await connectClient(`ws://127.0.0.1:${(server.address() as AddressInfo).port}/ws`),
};
const heard = new Map<string, Promise<HeraldEvent | undefined>>();
for (const [name, listener] of Object.entries(listeners)) {
  const subscription = await listener.listen("shows");
  heard.set(
    name,
    subscription[Symbol.asyncIterator]()
      .next()
      .then(({ value }) => value),
  );
}
let handler = (_message: HeraldEvent): void => {};
heard.set(
  "consumer",
  new Promise((resolve) => {
    handler = resolve;
  }),
);
const consumer = await consume(url, { group: "smoke", channels: "shows", handler });

await sql`insert into shows values ('Carmen')`;
for (const [name, arriving] of heard) {
  const event = await arriving;
  console.log(`${name}: ${event?.type === "message" && (event.data as { op: string }).op}`);
}

await Promise.all([consumer, gateway, ...Object.values(listeners)].map((each) => each.close()));
server.close();
await sql.end();
