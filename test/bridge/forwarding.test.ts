import { describe, expect, test } from "vitest";
import { proxyTo, range, startRig } from "./rig.ts";

describe.each([
  ["NOTIFY", false],
  ["the log", true],
])("with %s", (_, durable) => {
  /** What a client sees of messages that the bridge did not forward. */
  const lost = (...numbers) => (durable ? numbers : ["gap:reconnect"]);

  test("a write right after the acknowledgement arrives in every region, and so does a burst", async () => {
    const rig = await startRig({ durable });
    await rig.bridge();
    const clients = [
      await rig.socket("channel=orders&region=weur"),
      await rig.socket("channel=orders&region=enam"),
    ];
    await rig.send("orders", 1);
    await rig.send("refunds", 0);
    await rig.send("orders", 2, 20_000);
    for (const client of clients) await expect.poll(() => client.seen().length).toBe(20_000);
    for (const client of clients) expect(client.seen()).toEqual(range(1, 20_000));
    expect(clients[0].of("subscribed")[0].durable).toBe(durable);
    expect((await rig.stats()).regions).toEqual({ weur: 1, enam: 1 });
  });

  test("a cut between bridge and Hub is mended by resending", async () => {
    const rig = await startRig({ durable });
    const proxy = await proxyTo(rig.worker.url);
    const bridge = await rig.bridge({ edge: proxy.url });
    const client = await rig.socket();
    proxy.freeze();
    await rig.send("orders", 1, 3);
    await expect.poll(() => bridge.stats().queuedMessages).toBe(3);
    proxy.refuse();
    await expect.poll(() => client.of("status").at(-1)?.bridge).toBe(false);
    await rig.send("orders", 4, 6);
    proxy.restore();
    await expect.poll(client.seen).toEqual(range(1, 6));
    expect(client.of("status").at(-1).bridge).toBe(true);
    await expect
      .poll(() => bridge.stats())
      .toMatchObject({ ok: true, messages: 6, queuedBytes: 0, edgeReconnects: 1 });
  });

  test("what is sent while no bridge runs is accounted for, at its place", async () => {
    const rig = await startRig({ durable });
    const first = await rig.bridge();
    const client = await rig.socket();
    await rig.send("orders", 1);
    await expect.poll(client.seen).toEqual([1]);
    await first.close();
    await rig.send("orders", 2, 3);
    await rig.bridge();
    await rig.send("orders", 4);
    await expect.poll(client.seen).toEqual([1, ...lost(2, 3), 4]);
  });

  test("what is sent while Postgres is out of reach is accounted for, at its place", async () => {
    const rig = await startRig({ durable });
    const proxy = await proxyTo(rig.db.url);
    const bridge = await rig.bridge({ target: proxy.url });
    const client = await rig.socket();
    proxy.refuse();
    await expect.poll(() => client.of("status").at(-1)?.bridge).toBe(false);
    expect(bridge.health().ok).toBe(false);
    await rig.send("orders", 1, 2);
    proxy.restore();
    await expect.poll(() => client.of("status").at(-1).bridge).toBe(true);
    await rig.send("orders", 3);
    await expect.poll(client.seen).toEqual([...lost(1, 2), 3]);
  });

  test("a dead Hub does not grow the bridge's queue past its limit", async () => {
    const rig = await startRig({ durable });
    const proxy = await proxyTo(rig.worker.url);
    const bridge = await rig.bridge({ edge: proxy.url, maxQueueBytes: 20_000 });
    const client = await rig.socket();
    proxy.refuse();
    await expect.poll(() => bridge.health().edge).toBe(false);
    await rig.send("orders", 1, 2000);
    await expect.poll(() => bridge.stats().dropped + bridge.stats().queuedMessages).toBe(2000);
    const { dropped, queuedBytes, gaps } = bridge.stats();
    expect(queuedBytes).toBeLessThanOrEqual(20_000);
    expect(gaps).toEqual({ overflow: 1 });
    proxy.restore();
    await expect
      .poll(client.seen)
      .toEqual(durable ? range(1, 2000) : ["gap:overflow", ...range(dropped + 1, 2000)]);
  });

  test.each([false, true])(
    "a cursor is honoured after the Worker is killed (storage wiped: %s)",
    async (wipe) => {
      const rig = await startRig({ durable });
      await rig.bridge();
      const before = await rig.socket();
      await rig.worker.kill();
      await rig.send("orders", 1, 5);
      await rig.worker.restart({ wipe });
      const after = await rig.socket();
      await rig.send("orders", 6);
      await expect.poll(() => after.seen().at(-1)).toBe(6);
      expect(await after.replay(before.cursor())).toEqual(
        wipe && !durable ? ["gap:expired", 6] : range(1, 6),
      );
    },
  );

  test("a cursor from before the window is a gap, unless the log has it", async () => {
    const rig = await startRig({ durable, vars: () => ({ HERALD_WINDOW_BYTES: "2000" }) });
    await rig.bridge();
    const client = await rig.socket();
    const start = client.cursor();
    await rig.send("orders", 1, 100);
    await expect.poll(client.seen).toEqual(range(1, 100));
    await rig.send("orders", 101);
    await expect.poll(() => client.seen().at(-1)).toBe(101);
    const replayed = await client.replay(start, ["orders"], 30);
    if (durable) expect(replayed).toEqual(range(1, 101));
    else expect(replayed).toEqual(["gap:expired", ...range(replayed[1], 101)]);
    expect((await rig.stats()).hub.logReads > 0).toBe(durable);

    const { cursor } = await client.request({ type: "beforeLast", channel: "orders" });
    expect(await client.replay(cursor)).toEqual([101]);
  });

  test("only the allow-list leaves the database, and patterns need the log", async () => {
    const rig = await startRig({ durable });
    await rig.bridge();
    const long = `user.${"x".repeat(70)}`;
    const client = await rig.socket(
      `channel=salaries&channel=orders&channel=${long}&pattern=user.*&pattern=user.>`,
    );
    const codes = Object.fromEntries(
      client.of("refused").map(({ topic, code }) => [topic.pattern ?? topic, code]),
    );
    expect(codes).toEqual({
      salaries: "FORBIDDEN",
      "user.>": "FORBIDDEN",
      ...(!durable && { "user.*": "UNSUPPORTED", [long]: "INVALID_CHANNEL" }),
    });
    await rig.send("salaries", 1);
    await rig.send("user.7", 2);
    await rig.send("orders", 3);
    await expect.poll(client.seen).toEqual(durable ? [2, 3] : [3]);
  });
});

test("a terminated LISTEN backend is one gap", async () => {
  const rig = await startRig();
  const bridge = await rig.bridge();
  const client = await rig.socket();
  await rig.db.query(
    `select pg_terminate_backend(pid) from pg_stat_activity
     where datname = current_database() and application_name like 'pgherald%'
       and pid not in (select pid from pg_locks where locktype = 'advisory')`,
  );
  await expect.poll(client.seen).toEqual(["gap:reconnect"]);
  await rig.send("orders", 1);
  await expect.poll(client.seen).toEqual(["gap:reconnect", 1]);
  expect(bridge.stats()).toMatchObject({ databaseReconnects: 1, gaps: { reconnect: 1 } });
});

test("a durable payload whose JSON is larger than a row arrives, and is replayed after a restart", async () => {
  const rig = await startRig({ durable: true });
  await rig.bridge();
  const client = await rig.socket();
  const start = client.cursor();
  const payload = "\u0001😀".repeat(200_000) + "\u0002".repeat(40_000);
  await rig.db.query("select herald.publish('orders', $1)", [payload]);
  await expect.poll(() => client.of("events")[0]?.events[0].payload === payload).toBe(true);
  await rig.worker.restart();
  const { events } = await (await rig.socket()).request({ type: "read", topics: ["orders"], after: start });
  expect(events.map((event) => event.payload === payload)).toEqual([true]);
  expect((await rig.stats()).hub.logReads).toBe(0);
});
