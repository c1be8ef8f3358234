// How the client keeps within an edge's limits on frames.
import { expect, test } from "vitest";
import { CloseCode } from "../../src/protocol/client-frames.ts";
import { record } from "./record.ts";
import { scriptedEdge } from "./scripted-edge.ts";

const longNames = Array.from({ length: 300 }, (_, index) => `${"茶".repeat(70)}"${index}`);

test("listens of one tick share a frame", async () => {
  const edge = await scriptedEdge();
  const client = await edge.connect();
  await Promise.all(["a", "b", "a"].map((channel) => client.listen(channel)));
  expect(edge.sent("subscribe")).toMatchObject([{ topics: ["a", "b"] }]);
});

test("subscribing, unsubscribing and subscribing in one tick subscribes once", async () => {
  const edge = await scriptedEdge();
  const client = await edge.connect();
  const first = new AbortController();
  const abandoned = client.listen("orders", { signal: first.signal }).catch((error) => error.name);
  first.abort();
  const seen = await record(client, "orders");
  edge.publish("orders", 1);
  await expect.poll(() => seen).toEqual([1]);
  expect(await abandoned).toBe("AbortError");
  expect([edge.sent("subscribe").length, edge.sent("unsubscribe").length]).toEqual([1, 0]);
});

test("a big subscription is split by its size in bytes, and so is its end", async () => {
  const edge = await scriptedEdge();
  const subscription = await (await edge.connect()).listen(longNames);
  await subscription.close();
  for (const type of ["subscribe", "unsubscribe"]) {
    await expect.poll(() => edge.sent(type).flatMap(({ topics }) => topics)).toEqual(longNames);
    expect(Math.max(...edge.sent(type).map(({ bytes }) => bytes))).toBeLessThanOrEqual(16_384);
  }
});

test("the client learns an edge's smaller frame size", async () => {
  const edge = await scriptedEdge({
    answer({ bytes }, socket) {
      if (bytes > 5000) socket.close(CloseCode.frameTooLarge);
      return bytes > 5000;
    },
  });
  const seen = await record(await edge.connect(), longNames.slice(0, 100));
  edge.publish(longNames[99], 1);
  await expect.poll(() => seen).toEqual([1]);
  expect(edge.paths).toHaveLength(3);
});

test("a long run of listens is paced, so that it stays inside a token bucket", async () => {
  const edge = await scriptedEdge();
  const client = await edge.connect();
  const start = performance.now();
  for (let index = 0; index < 60; index++) await client.listen(`channel${index}`);
  const allowed = 50 + (20 * (performance.now() - start)) / 1000;
  expect(edge.sent("subscribe").length).toBeLessThanOrEqual(allowed + 1);
});

test("refusals cost no frames, so hundreds of them do not hold up the next request", async () => {
  const edge = await scriptedEdge();
  const client = await edge.connect();
  const subscriptions = await Promise.all(longNames.map((name) => client.listen(name)));
  for (const topic of longNames) edge.send({ type: "refused", topic, code: "FORBIDDEN", message: "No." });
  await Promise.allSettled(subscriptions.map(({ closed }) => closed));
  await client.listen("orders");
  expect(edge.sent("unsubscribe")).toEqual([]);
});
