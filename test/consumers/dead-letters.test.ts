// What becomes a dead letter, and what happens to it then.
import { once } from "node:events";
import { expect, onTestFinished, test } from "vitest";
import { z } from "zod";
import { startProxy } from "../../dev/proxy.ts";
import { sleep } from "../../src/core/async/time.ts";
import { logDatabase, numbers } from "../support/durable.ts";
import { lettersOf, member, statusOf } from "./member.ts";

test("a message that keeps ending its member becomes a dead letter, alone, and again when it is retried", async () => {
  const db = await logDatabase();
  const proxy = await startProxy(db.url);
  onTestFinished(() => proxy.close());
  const attempts = [];
  let death: Promise<unknown> | undefined;
  // To Postgres, a member whose link is cut with all its handlers unfinished is one whose process has died.
  const handler = async ({ payload }, { attempt, signal }) => {
    if (payload === "20") {
      attempts.push(attempt);
      death = once(signal, "abort").then(() => {
        death = undefined;
      });
      proxy.cut();
    }
    await sleep(1);
    await death;
    signal.throwIfAborted();
  };
  await db.publishMany("c", 30);
  const group = await member(proxy.url, {
    handler,
    from: "oldest",
    concurrency: 4,
    maxAttempts: 2,
    pollMs: 20,
  });
  await expect.poll(() => statusOf(db)).toMatchObject({ lag: 0 });
  const letter = { payload: "20", attempts: 2, error: expect.stringContaining("died") };
  expect(await lettersOf(db)).toMatchObject([letter]);
  expect(attempts).toEqual([1, 1, 1, 2]);
  expect(new Set(group.handled)).toEqual(new Set(numbers(30).toSpliced(19, 1)));

  await db.query("select herald.retry_dead_letters()");
  await expect.poll(() => lettersOf(db)).toMatchObject([{ ...letter, attempts: 4 }]);
  expect(attempts.slice(4)).toEqual([1, 2]);
});

test("a payload that the codec or the key refuses is a dead letter at once, and can be discarded", async () => {
  const db = await logDatabase();
  const group = await member(db.url, {
    codec: z.object({ id: z.string().optional() }),
    key: ({ data }) => data.id.length,
  });
  await db.publish("c", "7", "{}", '{"id":"a"}');
  await group.handles('{"id":"a"}');
  expect(await lettersOf(db)).toMatchObject([
    { payload: "7", attempts: 0, error: expect.stringContaining("does not fit") },
    { payload: "{}", attempts: 0 },
  ]);
  expect(await db.value("select herald.discard_dead_letters('other')")).toBe(0);
  expect(await db.value("select herald.discard_dead_letters('g')")).toBe(2);
});

test("a thrown value that is no error becomes a readable dead letter, and the group goes on", async () => {
  const db = await logDatabase();
  const thrown = [{ status: 500 }, Object.assign(Object.create(null), { status: 503 }), "plain"];
  const handler = ({ data }) => data <= thrown.length && Promise.reject(thrown[data - 1]);
  const group = await member(db.url, { handler, maxAttempts: 1 });
  await db.publishMany("c", 4);
  await group.handles("4");
  const errors = (await lettersOf(db)).map(({ error }) => error);
  expect(errors).toEqual(["{ status: 500 }", expect.stringContaining("status: 503"), "plain"]);
});

test("dead letters handed back while the group is down are handled at its next start, even once pruned", async () => {
  const db = await logDatabase();
  const first = await member(db.url, { handler: () => Promise.reject(new Error("no")), maxAttempts: 1 });
  await db.publishMany("c", 40);
  await expect.poll(() => statusOf(db)).toMatchObject({ dead_letters: 40, lag: 0 });
  await expect(db.query("select herald.drop_group('g')")).rejects.toThrow(/active member/);
  await first.consumer.close();
  await db.pruneWith("retention = '0'");
  await db.query("select herald.retry_dead_letters()");
  const second = await member(db.url);
  await second.handles(numbers(40));
  await second.consumer.close();
  expect(await db.value("select herald.drop_group('g')")).toBe(true);
});
