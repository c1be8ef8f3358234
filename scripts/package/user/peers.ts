// A user's program on the entry points that need a peer. It is compiled once to `import` and once to `require`.
import assert from "node:assert/strict";
import { connect } from "pgherald";
import { postgresDriver } from "pgherald/postgres";
import { useSubscription } from "pgherald/react";
import postgres from "postgres";
import { createElement } from "react";
import { renderToString } from "react-dom/server";

const Status = (): string => (useSubscription(undefined, "orders", () => {}).live ? "live" : "waiting");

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

  assert.equal(renderToString(createElement(Status)), "waiting");
  console.log("peers ok");
}

void main();
