// A user's program that needs no optional peer. It is compiled once to `import` and once to `require`.
import assert from "node:assert/strict";
import { connect, HeraldError, install, memoryDriver, textCodec } from "pgherald";
import * as client from "pgherald/client";
import createSubscriber from "pgherald/pg-listen";
import { createGateway } from "pgherald/server";
import { createTestClient } from "pgherald/testing";

async function main(): Promise<void> {
  await install();
  const herald = await connect(undefined, { durable: true, channels: { greetings: textCodec() } });
  const greetings = await herald.listen("greetings");
  await herald.notify("greetings", "hello");
  // @ts-expect-error The channel's codec takes only text.
  void (() => herald.notify("greetings", 7));
  for await (const event of greetings) {
    assert.equal(event.type === "message" && event.data.toUpperCase(), "HELLO");
    break;
  }
  await herald.close();

  const subscriber = createSubscriber({ connectionString: process.env.DATABASE_URL });
  await subscriber.connect();
  await subscriber.listenTo("plain");
  const heard = new Promise((resolve) => subscriber.notifications.once("plain", resolve));
  await subscriber.notify("plain", { id: 7 });
  assert.deepEqual(await heard, { id: 7 });
  await subscriber.close();

  const gateway = await createGateway(undefined, { publicChannels: ["news"] });
  assert.equal((await gateway.fetch(new Request("http://localhost/health"))).status, 200);
  await gateway.close();

  const inMemory = await connect(memoryDriver());
  const error = await inMemory.listen("").catch((error: unknown) => error);
  assert.ok(error instanceof HeraldError && error instanceof client.HeraldError);
  await inMemory.close();

  const testClient = createTestClient();
  await testClient.setRows("board", [{ id: 7 }]);
  assert.deepEqual((await client.liveRows(testClient, "board")).rows, [{ id: 7 }]);
  await testClient.close();
  console.log("library ok");
}

void main();
