import { describe, expect, test } from "vitest";
import { freePort } from "../../dev/ports.ts";
import { startBridge } from "../../src/bridge/bridge.ts";
import { addressOfCell, edgeAddress, refusal } from "../../src/bridge/edge-address.ts";
import { proxyTo, range, SECRET, startRig } from "./rig.ts";

describe("starting", () => {
  test.each([
    ["https://a.test", "https://a.test/bridge"],
    [" wss://a.test/ws?channel=x\r\n", "https://a.test/bridge"],
    ["ws://a.test:8787/realtime/bridge/", "http://a.test:8787/realtime/bridge"],
  ])("the edge may be written as %j", (edge, url) => {
    expect(edgeAddress(edge, "\ufeffsecret\r\n")).toEqual({
      url: new URL(url),
      headers: { authorization: "Bearer secret" },
    });
  });

  test.each([
    [{ edge: "postgres://user:hunter2@127.0.0.1/db" }, "INVALID_OPTION", /Worker's URL/],
    [{ secret: " " }, "INVALID_OPTION", /secret is missing/],
    [{ secret: "hunter2\nx" }, "INVALID_OPTION", /ASCII/],
    [{ channels: " , " }, "INVALID_OPTION", /channels is empty/],
    [{ channels: ["a..*"] }, "INVALID_CHANNEL", /a\.\.\*/],
    [{ maxQueueBytes: 0 }, "INVALID_OPTION", /maxQueueBytes/],
    [{}, "CONNECTION_FAILED", /Cannot reach the edge/],
  ])("%j fails at once, with no secret in the error", async (change, code, words) => {
    const port = await freePort();
    const options = { edge: `http://127.0.0.1:${port}`, secret: "hunter2", channels: "orders", ...change };
    const error = await startBridge(`postgres://127.0.0.1:${port}/none`, options).catch((thrown) => thrown);
    expect(error).toMatchObject({ code, message: expect.stringMatching(words) });
    expect(error.message).not.toContain("hunter2");
  });

  test("a wrong secret, path, database or a missing log is named", async () => {
    const rig = await startRig();
    await expect(rig.bridge({ secret: "wrong" })).rejects.toMatchObject({
      code: "UNAUTHORIZED",
      message: expect.stringMatching(/401.*HERALD_BRIDGE_SECRET/),
    });
    await expect(rig.bridge({ edge: `${rig.worker.url}/other` })).rejects.toThrow(/answered 404/);
    await expect(rig.bridge({ target: `${rig.db.url}_not` })).rejects.toMatchObject({
      code: "CONNECTION_FAILED",
    });
    await expect(rig.bridge({ durable: true })).rejects.toMatchObject({ code: "NOT_INSTALLED" });
  });

  test("a cell that a deploy has removed is not taken for a wrong URL", () => {
    const address = edgeAddress("https://a.test/v/2", SECRET);
    expect(refusal(addressOfCell(address, 2), 404).message).toMatch(/no such cell.*HERALD_CELLS/);
    expect(refusal(addressOfCell(address, 0), 404).message).toMatch(/URL of a pgherald Worker/);
  });

  test("a lazy bridge reports a refused secret, and attaches once the Worker takes it", async () => {
    const rig = await startRig();
    const bridge = await rig.bridge({ lazy: true, secret: "the-next-one" });
    await expect
      .poll(() => bridge.log)
      .toContainEqual(expect.objectContaining({ level: "error", code: "UNAUTHORIZED" }));
    expect(bridge.health()).toMatchObject({ ok: false, role: "leader", edge: false });
    await rig.worker.restart({
      vars: { HERALD_BRIDGE_SECRET: "the-next-one", HERALD_BRIDGE_SECRET_PREVIOUS: SECRET },
    });
    await expect.poll(() => bridge.health().ok).toBe(true);
    expect(JSON.stringify(bridge.log)).not.toContain("the-next-one");
  });
});

describe("leading", () => {
  test("a standby takes over from a leader that closes, with nothing lost in durable mode", async () => {
    const rig = await startRig({ durable: true });
    const [leader, standby] = [await rig.bridge(), await rig.bridge()];
    expect([leader.health(), standby.health()]).toEqual([
      { ok: true, role: "leader", database: true, edge: true },
      { ok: true, role: "standby", database: true, edge: false },
    ]);
    const client = await rig.socket();
    const writing = (async () => {
      for (const n of range(1, 100)) await rig.send("orders", n);
    })();
    await expect.poll(() => client.seen().length).toBeGreaterThan(0);
    await Promise.all([leader.close(), writing]);
    await expect.poll(client.seen).toEqual(range(1, 100));
    await expect.poll(() => [leader.health().role, standby.health().role]).toEqual(["closed", "leader"]);
  });

  test("closing sends what is queued first, and leaves no backend", async () => {
    const rig = await startRig();
    const proxy = await proxyTo(rig.worker.url);
    const bridge = await rig.bridge({ edge: proxy.url, drainTimeoutMs: 30_000 });
    const client = await rig.socket();
    proxy.refuse();
    await rig.send("orders", 1, 5);
    await expect.poll(() => bridge.stats().queuedMessages).toBe(5);
    expect((await bridge.metrics()).split("\n")).toEqual(
      expect.arrayContaining([
        "pgherald_bridge_leader 1",
        "pgherald_bridge_channels 1",
        "pgherald_bridge_queued_messages 5",
        'pgherald_bridge_gaps_total{reason="overflow"} 0',
      ]),
    );
    const closing = bridge.close();
    proxy.restore();
    await closing;
    await expect.poll(client.seen).toEqual(range(1, 5));
    await expect
      .poll(() =>
        rig.db.query(
          "select 1 from pg_stat_activity where datname = current_database() and application_name like 'pgherald%'",
        ),
      )
      .toEqual([]);
  });

  test("a bridge that stops during a LISTEN leaves the channel to the next one", async () => {
    const rig = await startRig();
    const proxy = await proxyTo(rig.db.url);
    const bridge = await rig.bridge({ target: proxy.url });
    proxy.freeze();
    const client = await rig.socket("channel=orders", false);
    await expect.poll(() => bridge.stats().channels).toBe(1);
    await bridge.close();
    proxy.refuse();
    await rig.bridge();
    await expect.poll(() => client.of("subscribed")).toMatchObject([{ topics: ["orders"] }]);
    expect(client.of("refused")).toEqual([]);
  });

  test("a link to the Hub that goes silent is replaced, with nothing lost", async () => {
    const rig = await startRig({ durable: true });
    const proxy = await proxyTo(rig.worker.url);
    await rig.bridge({ edge: proxy.url, heartbeatMs: 100, heartbeatTimeoutMs: 1000 });
    const client = await rig.socket();
    proxy.freeze();
    await rig.send("orders", 1, 3);
    await expect.poll(client.seen).toEqual([1, 2, 3]);
  });

  test("switching to durable mode under a client is one gap", async () => {
    const rig = await startRig({ durable: true });
    const plain = await rig.bridge({ durable: false });
    const client = await rig.socket();
    await plain.close();
    await rig.bridge();
    await expect.poll(client.seen).toEqual(["gap:expired"]);
    await rig.send("orders", 1);
    await expect.poll(client.seen).toEqual(["gap:expired", 1]);
  });

  test("a cursor whose number the log has given out again is a gap, though the window has that number", async () => {
    const rig = await startRig({ durable: true });
    await rig.bridge();
    const client = await rig.socket();
    await rig.send("orders", 1);
    await expect.poll(client.seen).toEqual([1]);
    const cursor = client.cursor();
    await rig.send("orders", 2);
    await expect.poll(client.seen).toEqual([1, 2]);
    expect(await client.replay(cursor)).toEqual([2]);
    expect(await client.replay(cursor.replace(/[^.]+$/, "0"))).toEqual(["gap:expired"]);
  });
});
