import { describe, expect, test, vi } from "vitest";
import { keysOf, TopicFilter } from "../../edge/hub/topic-filter.ts";
import { memoryLog } from "./memory-log.ts";
import { range, sign, startEdge } from "./rig.ts";

const ALLOWED = [{ pattern: "user.>" }, { pattern: "news.>" }, "orders"];
const users = (from, to) => range(from, to).map((n) => `user.${n}`);

async function signedIn(rig, topics, query = "") {
  const client = await rig.socket(query);
  client.send({ type: "auth", token: await sign({ channels: ["user.>", "secret.>"] }) });
  await client.subscribe(...topics);
  return client;
}

/** A durable edge on which ten topics are already many. */
async function crowdedEdge(vars = {}) {
  const rig = startEdge({ HERALD_MAX_HUB_CHANNELS: 10, ...vars }, {}, memoryLog());
  const bridge = await rig.bridge({ channels: ALLOWED });
  return { rig, bridge, client: await signedIn(rig, users(1, 50)) };
}

const hubRows = (rig) =>
  rig.inside("hub", ({ storage }) => storage.sql.exec("select count(*) as rows from shelf").one().rows);

describe("many channels in durable mode", () => {
  test("100,000 private channels work on the defaults, with no row or ticket for each, through a hibernation", async () => {
    const rig = startEdge({}, {}, memoryLog());
    const bridge = await rig.bridge({ channels: ALLOWED });
    const clients = await Promise.all(
      range(0, 399).map((n) => signedIn(rig, users(n * 250, n * 250 + 249), n % 2 ? "region=enam" : "")),
    );
    expect(clients.flatMap((client) => client.of("refused"))).toEqual([]);
    await rig.parked();
    expect(bridge.relay.channels).toBeLessThanOrEqual(1001);
    expect(await hubRows(rig)).toBeLessThan(1100);
    for (const name of ["hub", "weur/0", "enam/0"]) await rig.evict(name);
    await Promise.all(range(0, 399).map((n) => rig.send(`user.${n * 250 + (n % 250)}`, n)));
    await expect.poll(() => clients.map((client) => client.seen())).toEqual(range(0, 399).map((n) => [n]));
  });

  test("a message wakes only the Gateway that wants it, by name or by pattern", async () => {
    const { rig, bridge, client } = await crowdedEdge();
    const other = await signedIn(rig, [{ pattern: "user.70.*" }, ...users(71, 90)], "region=enam");
    await rig.parked();
    for (const name of ["hub", "weur/0", "enam/0"]) await rig.evict(name);
    rig.starts.length = 0;
    await Promise.all(users(100, 600).map((name) => rig.send(name, 0)));
    await bridge.stored(501);
    expect(rig.starts).toEqual(["Hub"]);
    await rig.send("user.70.a", 1);
    await expect.poll(other.seen).toEqual([1]);
    expect(rig.starts).toEqual(["Hub", "Gateway"]);
    await rig.send("user.7", 2);
    await expect.poll(client.seen).toEqual([2]);
  });

  test("a channel outside the allow-list is refused by itself, and so is one that a new bridge leaves out", async () => {
    const { rig, client } = await crowdedEdge({ HERALD_PARK_AFTER_MS: 60_000 });
    await client.subscribe("secret.1", "news.1");
    expect(client.refused()).toEqual({ "secret.1": "FORBIDDEN" });
    await rig.bridge({ term: 2, channels: [{ pattern: "user.>" }] });
    await expect.poll(client.refused).toEqual({ "secret.1": "FORBIDDEN", "news.1": "FORBIDDEN" });
    await rig.send("user.1", 1);
    await expect.poll(client.seen).toEqual([1]);
  });

  test("more channels outside the allow-list than the Hub has room for are forbidden, and not over a limit", async () => {
    const { client } = await crowdedEdge();
    const secrets = range(1, 20).map((n) => `secret.${n}`);
    await client.subscribe(...secrets);
    expect(client.refused()).toEqual(Object.fromEntries(secrets.map((name) => [name, "FORBIDDEN"])));
  });

  test("a wiped Hub refuses nothing while it waits for the bridge, and then nothing is lost", async () => {
    const { rig, bridge, client } = await crowdedEdge();
    await rig.parked();
    await rig.inside("hub", (state) => state.storage.deleteAll());
    await rig.evict("hub", { webSockets: "close" });
    await rig.alarm("weur/0");
    await expect.poll(() => client.of("status")).toHaveLength(1);
    await rig.send("user.50", 1);
    await rig.send("user.51", 2);
    await bridge.attach();
    await rig.send("user.1", 3);
    await expect.poll(client.seen).toEqual([1, 3]);
    expect(client.refused()).toEqual({});
  });

  test("once the last client has left, messages on the allow-list no longer reach the Hub, which sleeps", async () => {
    const { rig, bridge, client } = await crowdedEdge({ HERALD_WINDOW_MS: 100 });
    client.close();
    await expect.poll(() => bridge.relay.channels).toBe(0);
    await expect.poll(() => rig.inside("hub", ({ storage }) => storage.getAlarm())).toBe(null);
    const { sent } = bridge.relay.batches;
    await rig.send("user.1", 1);
    expect([bridge.relay.batches.sent, bridge.relay.batches.messages]).toEqual([sent, 0]);
  });

  test("a gap in the log reaches clients whose channels the Hub does not know by name", async () => {
    const { rig, bridge, client } = await crowdedEdge();
    await rig.parked();
    await bridge.relay.stop();
    await rig.send("user.1", 1, 2);
    rig.database.pruned = 1;
    await rig.bridge({ term: 2, channels: ALLOWED });
    await expect.poll(client.seen).toEqual(["gap:expired", 2]);
  });

  test("when few names are left, the bridge goes back to forwarding only those", async () => {
    const { rig, bridge, client } = await crowdedEdge({
      HERALD_WINDOW_MS: 100,
      HERALD_PARK_AFTER_MS: 60_000,
    });
    expect(bridge.relay.channels).toBe(1);
    await client.request({ type: "unsubscribe", topics: users(3, 50) });
    await expect.poll(() => bridge.relay.channels).toBe(3);
    await expect.poll(() => bridge.relay.channels).toBe(2);
    await rig.send("user.3", 1);
    await rig.send("user.2", 2);
    await expect.poll(client.seen).toEqual([2]);
    const { hub, gateways } = await rig.stats();
    expect([hub.messages, gateways[0].reconnects]).toEqual([1, 0]);
  });

  test("a filter never misses a topic, also once it has been stored, and lets few others through", () => {
    const filter = new TopicFilter();
    for (const topic of [...users(1, 50_000), { pattern: "a.*.c" }, { pattern: "b.c" }]) filter.add(topic);
    const stored = new TopicFilter(filter.toJSON());
    const passing = (channels) => channels.filter((channel) => stored.matches(keysOf(channel))).length;
    expect(passing([...users(1, 50_000), "a.b.c", "b.c"])).toBe(50_002);
    expect(passing(users(50_001, 60_000))).toBeLessThan(200);
  });

  test("a crowded filter does not mistake the prefix that all channels share for a pattern", () => {
    const filter = new TopicFilter();
    for (const name of users(1, 100_000)) filter.add(name);
    const shares = range(1, 100).map(
      (n) => range(1, 50).filter((each) => filter.matches(keysOf(`team${n}.${each}`))).length / 50,
    );
    expect(Math.max(...shares)).toBeLessThan(0.5);
  });
});

describe("names under a public pattern", () => {
  test("forty anonymous sockets fill only their own quota, and a signed-in user loses nothing", async () => {
    const rig = startEdge();
    const bridge = await rig.bridge();
    const away = await signedIn(rig, ["user.1"]);
    away.close();
    const strangers = await Promise.all(
      range(1, 40).map(async (n) => {
        const client = await rig.socket(n % 2 ? "region=enam" : "");
        await client.subscribe(...range(1, 256).map((each) => `news.${n}.${each}`));
        return client;
      }),
    );
    const codes = strangers.flatMap((client) => Object.values(client.refused()));
    expect(codes).toEqual(Array(40 * 256 - 10_000).fill("LIMIT_EXCEEDED"));
    await rig.send("user.1", 1);
    await bridge.stored(1);
    const back = await signedIn(rig, ["user.1", "user.2", "orders"]);
    expect([back.refused(), await back.replay(away.cursor(), ["user.1"])]).toEqual([{}, [1]]);
  });

  test("a socket pays for each name that is new, and a bystander does not", async () => {
    const rig = startEdge();
    await rig.bridge();
    const [churning, bystander] = [await rig.socket(), await rig.socket()];
    await bystander.subscribe("news.shared");
    // The clock stands still, so that the allowance does not grow back during the test.
    vi.spyOn(Date, "now").mockReturnValue(Date.now());
    const accepted = [];
    for (const round of range(1, 3)) {
      const { topics } = await churning.subscribe(...range(1, 256).map((n) => `news.${round}.${n}`));
      accepted.push(topics.length);
      await churning.request({ type: "unsubscribe", topics });
    }
    vi.mocked(Date.now).mockRestore();
    expect(accepted).toEqual([256, 256, 0]);
    expect(churning.of("refused")[0].message).toMatch(/256 channels that nobody else holds every 10 seconds/);
    expect((await churning.subscribe("news.shared")).topics).toEqual(["news.shared"]);
    expect((await bystander.subscribe("news.own")).topics).toEqual(["news.own"]);
  });
});
