// With plain NOTIFY, on both hosts: a client resumes from what is kept, and only a real loss becomes a gap.
import { describe, expect, test } from "vitest";
import { record } from "../client/record.ts";
import { behindProxy, HOSTS, range, startSystem } from "../system/system.ts";

describe.for(HOSTS)("on %s", (host) => {
  test("a socket that drops before its first message resumes with no gap", async () => {
    const system = await startSystem({ host });
    const { proxy, seen, statuses } = await behindProxy(system);
    proxy.refuse();
    await system.sendToHub("orders", ...range(1, 2500));
    proxy.restore();
    await system.send("orders", 2501);
    await expect.poll(() => seen).toEqual(range(1, 2501));
    expect(statuses).toEqual(["disconnected", "reconnected"]);
  });

  test("a socket that drops after a quiet longer than the window resumes with no gap", async () => {
    const system = await startSystem({ host, vars: { HERALD_WINDOW_BYTES: "4096" } });
    const { proxy, seen } = await behindProxy(system);
    await record(await system.connect({ region: "apac" }), "refunds");
    for (const n of range(1, 8)) await system.sendToHub("refunds", `${n}`.padEnd(2000));
    expect((await system.figures()).windowMessages).toBeLessThan(8);
    proxy.refuse();
    await system.sendToHub("orders", 1);
    proxy.restore();
    await expect.poll(() => seen).toEqual([1]);
  });

  test("clients that are cut again and again, on changing shards, get each message once", async () => {
    const system = await startSystem({ host, vars: { HERALD_SHARDS: "4" } });
    const listeners = await Promise.all(
      ["weur", "enam", "oc"].map((region) => behindProxy(system, { region })),
    );
    for (const round of range(0, 29)) {
      await system.send("orders", ...range(round * 100 + 1, round * 100 + 100));
      const { proxy, client } = listeners[round % 3];
      await expect
        .poll(() => proxy.open > 0 && (round % 2 || client.connected), { interval: 2 })
        .toBeTruthy();
      proxy.cut();
    }
    for (const { seen } of listeners) await expect.poll(() => seen).toEqual(range(1, 3000));
  });

  test("a client that was away for longer than the window gets an expired gap, then what is kept", async () => {
    const system = await startSystem({ host, vars: { HERALD_WINDOW_BYTES: "4096" } });
    const { proxy, seen } = await behindProxy(system);
    proxy.refuse();
    for (const n of range(1, 8)) await system.sendToHub("orders", `${n}`.padEnd(2000));
    proxy.restore();
    await expect.poll(() => seen.at(-1)).toBe(8);
    expect(seen).toEqual(["gap:expired", ...range(seen[1], 8)]);
  });

  test("since and replayLast serve a newcomer in another region, and a foreign cursor is a gap", async () => {
    const system = await startSystem({ host });
    const first = await record(await system.connect(), "orders");
    await system.send("orders", 1);
    await expect.poll(() => first).toEqual([1]);
    const since = first.subscription.cursor;
    await system.sendToHub("orders", 2, 3);

    const newcomer = await system.connect({ region: "sam" });
    const last = await record(newcomer, "orders", { replayLast: true });
    const resumed = await record(newcomer, "orders", { since });
    const foreign = await record(newcomer, "orders", { since: "elsewhere.2" });
    const unfollowed = await record(newcomer, "refunds", { since });
    await system.send("orders", 4);
    await expect.poll(() => [resumed, last]).toEqual([range(2, 4), range(3, 4)]);
    await expect.poll(() => [foreign[0], foreign.at(-1)]).toEqual(["gap:expired", 4]);
    await expect.poll(() => unfollowed).toEqual(["gap:expired"]);
  });
});
