// Each limit of listening, the log and groups: at its maximum, through a reconnect, and beside a bystander.
import { describe, expect, onTestFinished, test } from "vitest";
import { startProxy } from "../../dev/proxy.ts";
import { MAX_LOG_PAYLOAD_BYTES } from "../../src/log/publish.ts";
import { member } from "../consumers/member.ts";
import { logDatabase, numbers, reader, record } from "../support/durable.ts";

/** A dispatcher behind a proxy, with a bystander on it and another on a connection that never breaks. */
async function setUp(options = {}) {
  const db = await logDatabase();
  const proxy = await startProxy(db.url);
  onTestFinished(() => proxy.close());
  const [herald, other] = [await reader(proxy.url, options), await reader(db.url, options)];
  const [near, far] = [await record(herald, "calm"), await record(other, "calm")];
  async function whileAway(work) {
    proxy.refuse();
    await expect.poll(() => herald.connected).toBe(false);
    await work();
    await other.notify("calm", 1);
    await far.sees("1");
    proxy.restore();
    await expect.poll(() => herald.connected).toBe(true);
    await near.sees(options.durable === false ? "gap:reconnect" : "1");
  }
  return { db, proxy, herald, other, whileAway };
}

test("with NOTIFY, the longest name carries the largest payload before and after a reconnect", async () => {
  const { herald, other, whileAway } = await setUp({ durable: false });
  const [channel, text] = ["n".repeat(63), "x".repeat(7_999 - 2)];
  const live = await record(herald, channel);
  await other.notify(channel, text);
  await live.sees(`"${text}"`);
  await whileAway(async () => {
    await expect(other.notify(channel, `${text}x`)).rejects.toMatchObject({ code: "PAYLOAD_TOO_LARGE" });
    await expect(other.listen(`${channel}n`)).rejects.toMatchObject({ code: "INVALID_CHANNEL" });
  });
  await other.notify(channel, text);
  await live.sees(`"${text}"`, "gap:reconnect", `"${text}"`);
});

describe("in durable mode", () => {
  test("the largest payloads on the longest name reach a reader, and a group with the longest name", async () => {
    const { db, proxy, herald, whileAway } = await setUp();
    const channel = `${"n".repeat(253)}.x`;
    const topics = [channel, { pattern: `${"n".repeat(253)}.*` }];
    const readers = [await record(herald, topics[0]), await record(herald, topics[1])];
    const handler = ({ payload }) => payload[0] === "5" && Promise.reject(new Error("no"));
    const group = await member(proxy.url, {
      group: "g".repeat(255),
      channels: topics,
      maxAttempts: 1,
      handler,
    });
    // Nine are more than a page, a batch of the sequencer, and what a group holds unfinished.
    await whileAway(() =>
      db.query("select herald.publish($1::text, rpad(n::text, $2, 'x')) from generate_series(1, 9) n", [
        channel,
        MAX_LOG_PAYLOAD_BYTES,
      ]),
    );

    const brief = (payloads) => payloads.map((payload) => `${payload[0]} ${payload.length}`);
    const expected = numbers(9).map((number) => `${number} ${MAX_LOG_PAYLOAD_BYTES}`);
    for (const { seen } of readers) await expect.poll(() => brief(seen())).toEqual(expected);
    await expect.poll(() => brief(group.handled)).toEqual(expected.toSpliced(4, 1));
    expect(await db.value("select length(payload) from herald.dead_letters")).toBe(MAX_LOG_PAYLOAD_BYTES);
  });

  test("a connection resumes with 256 topics, and with the 257 that make it filter in Node", async () => {
    for (const topics of [256, 257]) {
      const { db, herald, whileAway } = await setUp();
      const names = numbers(topics - 1);
      const live = await record(herald, names);
      const publish = () =>
        db.query("select herald.publish(n::text, n::text) from generate_series(1, 300) n");
      await whileAway(publish);
      await publish();
      await live.sees(names, names);
    }
  });

  test("a page and a buffer that are exactly full, and one message more, lose nothing", async () => {
    const { db, herald, whileAway } = await setUp();
    const counts = [1_000, 1_001, 10_000, 10_001];
    const idle = await Promise.all(counts.map((count) => herald.listen(`c${count}`, { limit: count })));
    await whileAway(async () => {
      for (const count of counts) await db.publishMany(`c${count}`, count);
    });
    for (const [index, subscription] of idle.entries()) {
      const events = (await Array.fromAsync(subscription.batches())).flat();
      expect(events.map(({ payload }) => payload).join()).toBe(numbers(counts[index]).join());
    }
  });

  test("a group stops reading 1,000 messages past a stuck one, and handles them all after a reconnect", async () => {
    const { db, proxy, whileAway } = await setUp();
    let stuck = true;
    const handler = ({ payload }, { signal }) =>
      payload === "1" && stuck && new Promise((_, reject) => signal.addEventListener("abort", reject));
    const [group, bystander] = [
      await member(proxy.url, { concurrency: 2, handler, pollMs: 50 }),
      await member(db.url, { group: "bystander" }),
    ];
    await db.publishMany("c", 2_000);
    await bystander.handles(numbers(2_000));
    await group.handles(numbers(1_000).slice(1));
    await whileAway(() => {
      stuck = false;
      expect(group.handled).toHaveLength(999);
    });
    await expect.poll(() => new Set(group.handled).size).toBe(2_000);
  });
});
