// From a commit to our client, on both hosts.
import { describe, expect, test } from "vitest";
import { install } from "../../src/index.ts";
import { record, recordStatus } from "../client/record.ts";
import { faultProxy, HOSTS, range, startSystem } from "../system/system.ts";

describe.for(HOSTS)("on %s", (host) => {
  test("payloads arrive as they were sent, and a bigint key keeps its digits", async () => {
    const system = await startSystem({ host });
    await install(system.database.url);
    await system.database.query("create table orders (id bigint primary key); select herald.watch('orders')");
    const events = [];
    await (await system.connect()).listen("orders", (event) => events.push(event));
    const payloads = ["", "not json", '{ "a" :1.50,"a":2 }', '\u2028"\\\n🍵</script>', "x".repeat(7999)];
    await system.send("orders", ...payloads);
    await system.database.query("insert into orders values (9007199254740993)");

    await expect.poll(() => events).toHaveLength(6);
    expect(events.slice(0, 5).map(({ payload }) => payload)).toEqual(payloads);
    expect(events[5].data).toMatchObject({ op: "insert", key: { id: "9007199254740993" } });
  });

  test("a refusal rejects that listen alone", async () => {
    const system = await startSystem({ host, vars: { HERALD_MAX_SOCKET_CHANNELS: "8" } });
    const client = await system.connect();
    const statuses = recordStatus(client);
    const codeOf = (topics) => client.listen(topics).catch(({ code }) => code);
    const [seen, ...codes] = await Promise.all([
      record(client, "orders"),
      codeOf("internal"),
      codeOf("user.4.inbox"),
      codeOf({ pattern: "shop.*" }),
    ]);
    expect(codes).toEqual(["FORBIDDEN", "FORBIDDEN", "UNSUPPORTED"]);
    expect(await codeOf(range(1, 2000).map((n) => `shop.${"x".repeat(40)}${n}`))).toBe("LIMIT_EXCEEDED");

    const refunds = await record(client, "refunds");
    await system.send("orders", 1);
    await system.send("refunds", 2);
    await expect.poll(() => [seen, refunds]).toEqual([[1], [2]]);
    expect(statuses).toEqual([]);
  });

  test("a full host refuses a newcomer clearly, and a lazy one gets in when there is room", async () => {
    const system = await startSystem({ host, vars: { HERALD_REGIONS: "weur", HERALD_MAX_SOCKETS: "1" } });
    const first = await system.connect();
    await expect(system.connect()).rejects.toMatchObject({ code: "LIMIT_EXCEEDED" });
    const waiting = await system.connect({ lazy: true });
    await expect.poll(() => waiting.errors).toMatchObject([{ code: "LIMIT_EXCEEDED" }]);
    await first.close();
    const seen = await record(waiting, "orders");
    await system.send("orders", 1);
    await expect.poll(() => seen).toEqual([1]);
  });

  test("a client that vanishes is swept and its interest released, while one that pings stays", async () => {
    const system = await startSystem({
      host,
      vars: { HERALD_IDLE_TIMEOUT_MS: "1500", HERALD_WINDOW_MS: "100" },
    });
    const proxy = await faultProxy(system.worker.wsUrl);
    await record(await system.connect({ heartbeatMs: 50 }), "orders");
    await record(await system.connect({ url: proxy.url, heartbeatMs: Infinity }), "refunds");
    proxy.freeze();
    await expect.poll(async () => (await system.figures()).followedChannels).toBe(1);
    await expect.poll(async () => (await system.figures()).sockets).toBe(1);
  });

  /** Freezes one of two clients, and sends until the Gateway has dealt with it, which the other never waits for. */
  async function stallOneClient(vars, isDealtWith) {
    const system = await startSystem({
      host,
      vars: { HERALD_MAX_BUFFERED_BYTES: "1000000", HERALD_WINDOW_BYTES: "48000000", ...vars },
    });
    const proxy = await faultProxy(system.worker.wsUrl);
    const channels = { orders: { encode: String, decode: (payload) => Number.parseInt(payload, 10) } };
    const slow = await record(await system.connect({ url: proxy.url, channels }), "orders");
    const quick = await record(await system.connect({ channels }), "orders");
    proxy.freeze();
    let sent = 0;
    while (!isDealtWith(await system.figures())) {
      expect(sent).toBeLessThan(5000);
      await system.send("orders", ...range(sent + 1, sent + 50).map((n) => `${n}`.padEnd(7900)));
      sent += 50;
      await expect.poll(() => quick.length, { interval: 2 }).toBe(sent);
    }
    proxy.restore();
    expect(quick).toEqual(range(1, sent));
    return { system, slow, sent };
  }

  test("a client that stops reading is closed, and then resumes with nothing lost", async () => {
    const { slow, sent } = await stallOneClient({}, ({ slowCloses }) => slowCloses);
    await expect.poll(() => slow.length).toBe(sent);
    expect(slow).toEqual(range(1, sent));
  });

  test("a neglected client gets one gap at the place of what it missed", async () => {
    const { system, slow, sent } = await stallOneClient(
      { HERALD_SLOW_CLIENT: "neglect" },
      ({ dropped }) => dropped,
    );
    await expect.poll(() => slow.at(-1)).toBe("gap:overflow");
    const before = slow.length - 1;
    await system.send("orders", sent + 1);
    await expect.poll(() => slow).toEqual([...range(1, before), "gap:overflow", sent + 1]);
  });
});
