import { describe, expect, test, vi } from "vitest";
import { memoryLog } from "./memory-log.ts";
import { range, startEdge } from "./rig.ts";

const CROWD = 150;
/** The reads that go to the Hub before a Gateway takes its clients for a crowd, and a few for the fill. */
const FEW = 50;

/** Clients that have each had a message on a channel of their own, and so all have different cursors. */
async function leave(rig, bridge) {
  const clients = await Promise.all(range(1, CROWD).map((n) => rig.listener(`channel=news.${n}`)));
  const cursors = [];
  for (const n of range(1, CROWD)) await rig.send(`news.${n}`, n);
  for (const [index, client] of clients.entries()) {
    await expect.poll(client.seen).toEqual([index + 1]);
    cursors.push(client.of("events").at(-1).events[0].cursor);
    client.close();
  }
  await expect.poll(async () => (await rig.stats()).sockets).toBe(0);
  for (const n of range(1, CROWD)) await rig.send(`news.${n}`, 1000 + n);
  await bridge.stored(2 * CROWD);
  return cursors;
}

const comeBack = (rig, cursors, query = "") =>
  Promise.all(
    cursors.map(async (cursor, index) => {
      const client = await rig.listener(`channel=news.${index + 1}&${query}`);
      return { client, missed: await client.replay(cursor, [`news.${index + 1}`]) };
    }),
  );

const reads = async (rig) => (await rig.stats()).hub.reads;
const missedOf = (back) => back.map(({ missed }) => missed);
const EACH_ITS_OWN = range(1, CROWD).map((n) => [1000 + n]);

describe.for([
  ["with NOTIFY", () => undefined],
  ["in durable mode", memoryLog],
])("%s", ([, database]) => {
  test("a Gateway answers a resume on a channel that it carries, without the Hub", async () => {
    const rig = startEdge({ HERALD_PARK_AFTER_MS: 60_000 }, {}, database());
    await rig.bridge();
    const [staying, leaving] = [await rig.listener(), await rig.listener()];
    leaving.close();
    await rig.send("orders", 1, 3);
    await expect.poll(staying.seen).toEqual([1, 2, 3]);
    expect(await (await rig.listener()).replay(leaving.cursor(), ["orders"], 2)).toEqual([1, 2, 3]);
    expect(await reads(rig)).toBe(0);
  });

  test("a channel that the Gateway has dropped meanwhile is not answered from the ring", async () => {
    const rig = startEdge({ HERALD_PARK_AFTER_MS: 60_000 }, {}, database());
    const bridge = await rig.bridge();
    const client = await rig.listener("channel=orders&channel=refunds");
    const cursor = client.cursor();
    await client.request({ type: "unsubscribe", topics: ["orders"] });
    await client.subscribe("refunds");
    await rig.send("orders", 1);
    await bridge.stored(1);
    await client.subscribe("orders");
    expect(await client.replay(cursor)).toEqual([1]);
  });

  test("a Gateway with no memory of a crowd fills its ring once, and afterwards narrows its link again", async () => {
    const rig = startEdge({ HERALD_PARK_AFTER_MS: 60_000 }, {}, database());
    const cursors = await leave(rig, await rig.bridge());
    const back = await comeBack(rig, cursors, "region=enam");
    expect(missedOf(back)).toEqual(EACH_ITS_OWN);
    expect(await reads(rig)).toBeLessThan(FEW);

    const dials = () => rig.calls.filter(({ route }) => route === "link").length;
    const before = dials();
    const later = Date.now() + 10_000;
    vi.spyOn(Date, "now").mockReturnValue(later);
    for (const n of range(1, 20)) await rig.send("news.1", n);
    await expect.poll(dials).toBe(before + 1);
    vi.mocked(Date.now).mockRestore();
    await rig.send("news.1", 21);
    await expect.poll(back[0].client.seen).toEqual(range(1, 21));
  });

  test("in a crowd, a cursor that was never given out is still a gap for that client alone", async () => {
    const rig = startEdge({}, {}, database());
    const cursors = await leave(rig, await rig.bridge());
    const forged = cursors[CROWD - 1].replace(/check\d+$/, "other").replace(/^h./, "x");
    const missed = missedOf(await comeBack(rig, cursors.with(-1, forged)));
    expect([missed.pop()[0], missed]).toEqual(["gap:expired", EACH_ITS_OWN.slice(0, -1)]);
  });
});

test("with NOTIFY, a crowd's ring is no good for a channel that the Hub did not follow then", async () => {
  const rig = startEdge({ HERALD_PARK_AFTER_MS: 60_000 });
  const cursors = await leave(rig, await rig.bridge());
  await rig.send("refunds", 1);
  await comeBack(rig, cursors);
  const client = await rig.listener("channel=refunds");
  expect(await client.replay(cursors[0], ["refunds"])).toEqual(["gap:expired"]);
});

test("in durable mode, a crowd that finds a wiped Hub is filled from the log", async () => {
  const rig = startEdge({}, {}, memoryLog());
  const bridge = await rig.bridge();
  const cursors = await leave(rig, bridge);
  await rig.inside("hub", (state) => state.storage.deleteAll());
  await rig.evict("hub", { webSockets: "close" });
  await bridge.attach();
  expect(missedOf(await comeBack(rig, cursors, "region=enam"))).toEqual(EACH_ITS_OWN);
  expect((await rig.stats()).hub.logReads).toBeLessThan(FEW);
});

test("a crowd whose past does not fit the ring is answered by the Hub", async () => {
  const rig = startEdge({ HERALD_WINDOW_BYTES: 4000, HERALD_LOG_READS_PER_SECOND: 1000 }, {}, memoryLog());
  const cursors = await leave(rig, await rig.bridge());
  expect(missedOf(await comeBack(rig, cursors))).toEqual(EACH_ITS_OWN);
});
