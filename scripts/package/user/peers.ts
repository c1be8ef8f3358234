// A user's program on the entry points that need a peer. It is compiled once to `import` and once to `require`.
import assert from "node:assert/strict";
import { createServer } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { connect, install } from "pgherald";
import { postgresDriver } from "pgherald/postgres";
import { useSubscription } from "pgherald/react";
import { createAdapter } from "pgherald/socket-io";
import postgres from "postgres";
import { createElement } from "react";
import { renderToString } from "react-dom/server";
import { Server } from "socket.io";

const Status = (): string => (useSubscription(undefined, "orders", () => {}).live ? "live" : "waiting");

async function joinSocketIoServers(): Promise<void> {
  await install();
  const start = (): Server => new Server(createServer(), { adapter: createAdapter() });
  const [first, second] = [start(), start()];
  const heard = new Promise((resolve) => second.on("hello", resolve));
  while ((await first.sockets.adapter.serverCount()) < 2) await sleep(10);
  first.serverSideEmit("hello", 7);
  assert.equal(await heard, 7);
  await Promise.all([first.close(), second.close()]);
}

async function main(): Promise<void> {
  const sql = postgres(process.env.DATABASE_URL ?? "");
  const herald = await connect(postgresDriver(sql));
  const subscription = await herald.listen("peers");
  await herald.notify("peers", 7);
  for await (const event of subscription) {
    assert.equal(event.type === "message" && event.data, 7);
    break;
  }
  await herald.close();
  await sql.end();
  await joinSocketIoServers();

  assert.equal(renderToString(createElement(Status)), "waiting");
  console.log("peers ok");
}

void main();
