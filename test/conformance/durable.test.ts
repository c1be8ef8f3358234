// With the log behind it, neither host loses anything from commit to client.
import { describe, expect, test } from "vitest";
import { record } from "../client/record.ts";
import { faultProxy, HOSTS, range, startSystem } from "../system/system.ts";

describe.for(HOSTS)("on %s", (host) => {
  test("a cursor older than the window is served from the log, to a returning client and to a new one", async () => {
    const system = await startSystem({ host, durable: true, vars: { HERALD_WINDOW_BYTES: "4096" } });
    const proxy = await faultProxy(system.worker.wsUrl);
    const returning = await record(await system.connect({ url: proxy.url }), "orders");
    const since = returning.subscription.cursor;
    proxy.refuse();
    for (const first of [1, 1001, 2001]) await system.sendToHub("orders", ...range(first, first + 999));
    await system.send("refunds", "unheard", "last");
    proxy.restore();

    const newcomer = await system.connect({ region: "oc" });
    const resumed = await record(newcomer, "orders", { since });
    const last = await record(newcomer, "refunds", { replayLast: true });
    await system.send("orders", 3001);
    await expect.poll(() => [returning, resumed, last]).toEqual([range(1, 3001), range(1, 3001), ["last"]]);
    expect((await system.figures()).logReads).toBeGreaterThan(0);
  });

  test("overlapping patterns give each message once, and a payload far past NOTIFY's limit arrives", async () => {
    const system = await startSystem({ host, durable: true });
    const client = await system.connect();
    const both = await record(client, [{ pattern: "shop.*.paid" }, { pattern: "shop.eu.>" }]);
    const big = "é".repeat(512 * 1024);
    await system.send("shop.eu.paid", 1);
    await system.send("shop.us.open", 2);
    await system.send("shop.us.paid", big);
    await system.send("shop.eu.open.late", 3);
    await expect.poll(() => both.map((data) => (data === big ? "big" : data))).toEqual([1, "big", 3]);
  });

  test("a reader that falls behind its buffer catches up from the gateway by default", async () => {
    const system = await startSystem({ host, durable: true, vars: { HERALD_WINDOW_BYTES: "4096" } });
    const client = await system.connect({ bufferSize: 100 });
    const stalled = await client.listen("orders", { limit: 1000 });
    const quick = await record(client, "orders");
    await system.send("orders", ...range(1, 1000));
    await expect.poll(() => quick).toHaveLength(1000);
    expect(client.stats().buffered).toBeLessThanOrEqual(100);
    expect((await Array.fromAsync(stalled)).map(({ data }) => data)).toEqual(range(1, 1000));
  });
});
