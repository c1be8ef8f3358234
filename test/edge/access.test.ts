import { exportJWK, generateKeyPair, UnsecuredJWT } from "jose";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { HeraldError } from "../../edge/index.ts";
import { CloseCode } from "../../src/protocol/client-frames.ts";
import { range, SECRET, sign, startEdge } from "./rig.ts";

const auth = (client, token) => client.request({ type: "auth", token });

describe("who may listen", () => {
  test("with no settings, nobody may listen and no bridge is let in", async () => {
    const rig = startEdge({
      HERALD_PUBLIC_CHANNELS: undefined,
      HERALD_BRIDGE_SECRET: "",
      HERALD_JWT_SECRET: undefined,
    });
    for (const Authorization of ["Bearer ", "Bearer undefined", ""]) {
      expect((await rig.fetch("/bridge", { Authorization, Upgrade: "websocket" })).status).toBe(401);
    }
    const client = await rig.listener();
    expect(client.refused()).toEqual({ orders: "FORBIDDEN" });
    expect(await auth(client, await sign({ channels: [">"] }))).toMatchObject({ code: "UNAUTHORIZED" });
  });

  test("a grant of user.4.* covers neither user.42.x nor the pattern user.>, and each refusal stands alone", async () => {
    const rig = startEdge();
    await rig.bridge();
    const client = await rig.socket();
    // Not awaited: the subscription must wait its turn behind the token.
    client.send({ type: "auth", token: await sign({ channels: ["user.4.*"] }) });
    const { topics } = await client.subscribe(
      "user.42.x",
      { pattern: "user.>" },
      "user.4.x",
      { pattern: "user.4.*" },
      "",
      "orders",
    );
    expect(topics).toEqual(["user.4.x", { pattern: "user.4.*" }, "orders"]);
    expect(client.refused()).toEqual({
      "user.42.x": "FORBIDDEN",
      "user.>": "FORBIDDEN",
      "": "INVALID_CHANNEL",
    });
    expect(client.of("authorized")[0].expiresInMs).toBeGreaterThan(500_000);
  });

  test("a bad token costs the private channels, and not the socket", async () => {
    const rig = startEdge({ HERALD_JWT_ISSUER: "us", HERALD_JWT_AUDIENCE: "edge" });
    await rig.bridge();
    const client = await rig.socket();
    const claims = { channels: ["secret"], iss: "us", aud: "edge" };
    for (const token of [
      "",
      "nonsense",
      new UnsecuredJWT(claims).setExpirationTime("1h").encode(),
      await sign(claims, { secret: "another-secret-of-more-than-32-bytes" }),
      await sign(claims, { alg: "HS512" }),
      await sign({ ...claims, exp: 1 }),
      await sign({ ...claims, exp: undefined }),
      await sign({ ...claims, iss: "them" }),
      await sign({ ...claims, aud: "other" }),
      await sign({ ...claims, channels: [7] }),
    ]) {
      expect(await auth(client, token)).toMatchObject({ type: "error", code: "UNAUTHORIZED" });
    }
    expect((await client.subscribe("secret", "orders")).topics).toEqual(["orders"]);
    expect(client.refused()).toEqual({ secret: "UNAUTHORIZED" });
    await auth(client, await sign(claims));
    expect((await client.subscribe("secret")).topics).toEqual(["secret"]);
  });

  test("a key set verifies tokens, and its absence is a fault to retry", async () => {
    const { publicKey, privateKey } = await generateKeyPair("ES256");
    const fetching = vi
      .spyOn(globalThis, "fetch")
      .mockImplementation(async () => new Response(null, { status: 503 }));
    onTestFinished(() => fetching.mockRestore());
    const rig = startEdge({ HERALD_JWKS_URL: "https://keys.test/jwks", HERALD_JWT_SECRET: "" });
    const client = await rig.socket();
    const token = await sign({ channels: ["secret"] }, { secret: privateKey, alg: "ES256" });
    expect(await auth(client, token)).toMatchObject({ code: "CONNECTION_FAILED" });
    const jwk = await exportJWK(publicKey);
    fetching.mockImplementation(async () => Response.json({ keys: [jwk] }));
    await expect.poll(async () => (await auth(client, token)).type, { interval: 100 }).toBe("authorized");
    expect(await auth(client, await sign({}, { secret: JSON.stringify(jwk) }))).toMatchObject({
      code: "UNAUTHORIZED",
    });
  });

  test("100 clients that sign in at once, on two Gateways, fetch the key set once", async () => {
    const { publicKey, privateKey } = await generateKeyPair("ES256");
    const keys = [await exportJWK(publicKey)];
    const fetching = vi.spyOn(globalThis, "fetch").mockImplementation(async () => {
      await scheduler.wait(100);
      return Response.json({ keys });
    });
    onTestFinished(() => fetching.mockRestore());
    const rig = startEdge({ HERALD_JWKS_URL: "https://crowd.test/jwks" });
    const token = await sign({}, { secret: privateKey, alg: "ES256" });
    const clients = await Promise.all(range(1, 100).map((n) => rig.socket(n % 2 ? "region=enam" : "")));
    const replies = await Promise.all(clients.map((client) => auth(client, token)));
    expect(new Set(replies.map(({ type }) => type))).toEqual(new Set(["authorized"]));
    expect(fetching).toHaveBeenCalledTimes(1);
  });

  test("a token with fewer rights ends what it no longer covers, in the stream and in replays", async () => {
    const rig = startEdge();
    await rig.bridge();
    const client = await rig.socket();
    await auth(client, await sign({ channels: ["a", "b"] }));
    const { cursor } = await client.subscribe("a", "b", "orders");
    await auth(client, await sign({ channels: "a" }));
    expect(client.refused()).toEqual({ b: "FORBIDDEN" });
    await rig.send("b", 1);
    await rig.send("a", 2);
    await expect.poll(client.seen).toEqual([2]);
    expect(await client.replay(cursor, ["a", "b"])).toEqual(["gap:expired", 2]);
    expect((await client.request({ type: "beforeLast", channel: "b" })).cursor).toBeUndefined();
    await auth(client, null);
    expect(client.refused()).toEqual({ a: "FORBIDDEN", b: "FORBIDDEN" });
  });

  test("private delivery stops at expiry, even after a hibernation, unless the token was refreshed", async () => {
    const rig = startEdge();
    await rig.bridge();
    const [lapsed, refreshed, open] = [await rig.socket(), await rig.socket(), await rig.listener()];
    const exp = Math.ceil(Date.now() / 1000) + 600;
    for (const client of [lapsed, refreshed, open]) await auth(client, await sign({ channels: ["a"], exp }));
    for (const client of [lapsed, refreshed]) await client.subscribe("a");
    await auth(refreshed, await sign({ channels: ["a"], exp: exp + 600 }));
    await rig.parked();
    await rig.evict("weur/0");
    const now = Date.now;
    const clock = vi.spyOn(Date, "now").mockImplementation(() => now() + 602_000);
    onTestFinished(() => clock.mockRestore());
    await rig.send("a", 1);
    await rig.send("orders", 2);
    expect((await lapsed.closed).code).toBe(CloseCode.tokenExpired);
    await expect.poll(() => [lapsed.seen(), refreshed.seen(), open.seen()]).toEqual([[], [1], [2]]);
    await open.subscribe("a");
    expect(open.refused()).toEqual({ a: "UNAUTHORIZED" });
  });

  test("a hook maps the user's own tokens to channels, and its errors never reach the client", async () => {
    const authorize = async (token, env) => {
      if (token === "broken") throw new Error("internal detail");
      if (token === "later") throw new HeraldError("CONNECTION_FAILED", "internal detail");
      if (token === "careless") return { channels: [">"] };
      return token === env.OWN_TOKEN ? { channels: ["user.7.*"], expiresAt: Infinity } : undefined;
    };
    const rig = startEdge({ OWN_TOKEN: "session-7" }, { authorize });
    await rig.bridge();
    const client = await rig.socket();
    const codes = [];
    for (const token of ["broken", "later", "careless", "unknown"])
      codes.push((await auth(client, token)).code);
    expect(codes).toEqual(["UNAUTHORIZED", "CONNECTION_FAILED", "UNAUTHORIZED", "UNAUTHORIZED"]);
    expect(JSON.stringify(client.frames)).not.toContain("internal");
    expect(await auth(client, "session-7")).toEqual({ type: "authorized", id: 5 });
    expect((await client.subscribe("user.7.a", "user.8.a")).topics).toEqual(["user.7.a"]);
  });

  test("only listed origins are let in, and so are programs, which send none", async () => {
    const rig = startEdge({ HERALD_ALLOWED_ORIGINS: "\ufeff https://App.test/ ,\r\nhttp://localhost:3000," });
    await rig.bridge();
    for (const Origin of ["https://app.test.evil.test", "http://app.test", "null"]) {
      expect((await (await rig.socket("", { Origin })).closed).code).toBe(CloseCode.originRefused);
    }
    for (const headers of [{ Origin: "https://app.test" }, { Origin: "http://localhost:3000" }, {}]) {
      expect((await (await rig.socket("", headers)).subscribe("orders")).topics).toEqual(["orders"]);
    }
  });
});

describe("limits", () => {
  test.each([
    ["text that is not JSON", "{", CloseCode.malformed],
    ["an attempt to publish", '{"type":"notify","channel":"orders","payload":"1"}', CloseCode.malformed],
    ["binary", new Uint8Array(3), CloseCode.malformed],
    [
      "a frame over the size",
      JSON.stringify({ type: "subscribe", topics: ["é".repeat(600)] }),
      CloseCode.frameTooLarge,
    ],
  ])("%s closes that one socket", async (_, data, code) => {
    const rig = startEdge({ HERALD_MAX_FRAME_BYTES: 1000 });
    await rig.bridge();
    const [bad, good] = [await rig.listener(), await rig.listener()];
    bad.socket.send(data);
    expect((await bad.closed).code).toBe(code);
    await rig.send("orders", 1);
    await expect.poll(good.seen).toEqual([1]);
  });

  test("a flood of frames closes the socket, while paging is slowed instead", async () => {
    const rig = startEdge({ HERALD_MAX_FRAMES_PER_SECOND: 25 });
    const bridge = await rig.bridge();
    const [flooding, paging] = [await rig.listener(), await rig.listener()];
    const start = paging.cursor();
    for (const _ of range(1, 1000)) flooding.send({ type: "unsubscribe", topics: [] });
    expect((await flooding.closed).code).toBe(CloseCode.tooManyFrames);
    await rig.send("orders", 1, 130);
    await bridge.stored(130);
    expect(await paging.replay(start, ["orders"], 1)).toEqual(range(1, 130));
  });

  test("a socket's channels are limited in number", async () => {
    const rig = startEdge({ HERALD_MAX_SOCKET_CHANNELS: 2 });
    await rig.bridge();
    const client = await rig.listener("channel=news.1&channel=news.2&channel=news.3");
    expect(client.refused()).toEqual({ "news.3": "LIMIT_EXCEEDED" });
    expect((await client.subscribe("news.2")).topics).toEqual(["news.2"]);
  });

  test("names and grants stop short of an attachment's 16 KiB", async () => {
    const rig = startEdge();
    await rig.bridge();
    const client = await rig.socket();
    const names = range(1, 100).map((n) => `news.${n}.${"語".repeat(80)}`);
    const { topics } = await client.subscribe(...names);
    expect(topics).toEqual(names.slice(0, 61));
    expect(new Set(Object.values(client.refused()))).toEqual(new Set(["LIMIT_EXCEEDED"]));
    expect(await auth(client, await sign({ channels: names.slice(0, 5) }))).toMatchObject({
      code: "LIMIT_EXCEEDED",
    });
    await rig.parked();
    await rig.evict("weur/0");
    await rig.send(names[60], 1);
    await expect.poll(client.seen).toEqual([1]);
  });

  test("a full Hub refuses a new channel, until a lingering one can give way", async () => {
    const rig = startEdge({ HERALD_MAX_HUB_CHANNELS: 2 });
    const bridge = await rig.bridge();
    const client = await rig.listener("channel=news.1&channel=news.2&channel=news.3");
    expect(client.refused()).toEqual({ "news.3": "LIMIT_EXCEEDED" });
    await client.request({ type: "unsubscribe", topics: ["news.1"] });
    expect((await client.subscribe("news.3")).topics).toEqual(["news.3"]);
    expect(bridge.relay.channels).toBe(2);
  });

  test("a full Gateway sends newcomers to another shard, then another region, and then away", async () => {
    const rig = startEdge({ HERALD_MAX_SOCKETS: 1, HERALD_SHARDS: 2 });
    await rig.bridge();
    const clients = [];
    for (const _ of range(1, 3)) clients.push(await rig.listener("channel=orders&region=enam"));
    expect((await rig.stats()).regions).toEqual({ enam: 2, weur: 1 });
    clients.push(await rig.listener("channel=orders&region=enam"));
    expect((await (await rig.socket()).closed).code).toBe(CloseCode.full);
    await rig.send("orders", 1);
    for (const client of clients) await expect.poll(client.seen).toEqual([1]);
  });
});

describe("routes", () => {
  test("the secret guards the bridge and the figures, and the previous one works during a rotation", async () => {
    const rig = startEdge({ HERALD_BRIDGE_SECRET: "the-new-one\n", HERALD_BRIDGE_SECRET_PREVIOUS: SECRET });
    for (const [path, ok] of [
      ["/bridge", 204],
      ["/stats", 200],
      ["/metrics", 200],
    ]) {
      const statuses = [];
      for (const secret of ["the-new-one", SECRET, "the-new", ""]) {
        statuses.push((await rig.fetch(path, { Authorization: `Bearer ${secret}` })).status);
      }
      expect(statuses).toEqual([ok, ok, 401, 401]);
    }
  });

  test("health is open and calls no object, and other requests get a plain answer", async () => {
    const rig = startEdge();
    expect(await (await rig.fetch("/health")).json()).toEqual({ ok: true, service: "pgherald", protocol: 1 });
    expect((await rig.fetch("/ws")).status).toBe(426);
    expect((await rig.fetch("/ws", {}, { method: "POST" })).status).toBe(405);
    expect((await rig.fetch("/link")).status).toBe(404);
    expect((await (await rig.socket("v=2")).closed).code).toBe(CloseCode.unsupportedVersion);
    expect(rig.calls).toEqual([]);
  });

  test("the routes can be mounted under a path of an existing Worker", async () => {
    const { edge, env } = startEdge({}, { basePath: "realtime/" });
    const status = async (path) => (await edge.handle(new Request(`https://edge.test${path}`), env))?.status;
    expect(await Promise.all(["/realtime/health", "/health", "/realtimes/health"].map(status))).toEqual([
      200,
      undefined,
      undefined,
    ]);
  });

  test.each([
    ["HERALD_SHARDS", "many"],
    ["HERALD_REGIONS", "weur,mars"],
    ["HERALD_PUBLIC_CHANNELS", "a..*"],
    ["HERALD_JWT_ALGORITHMS", "none"],
    ["HERALD_ALLOWED_ORIGINS", "localhost:3000"],
    ["HERALD_HUB", undefined],
  ])("a bad %s is named to holders of the secret, and to nobody else", async (name, value) => {
    const rig = startEdge({ [name]: value });
    expect((await rig.stats()).error).toContain(name);
    for (const response of [await rig.fetch("/health"), await rig.fetch("/ws", { Upgrade: "websocket" })]) {
      expect([response.status, await response.text()]).toEqual([500, expect.not.stringContaining(name)]);
    }
  });

  test.each([
    [{ latitude: "37.77", longitude: "-122.42" }, "wnam"],
    [{ latitude: "52.23", longitude: "21.01" }, "eeur"],
    [{ latitude: "35.68", longitude: "139.69" }, "apac"],
    [{ latitude: "-36.85", longitude: "174.76" }, "oc"],
    [{ continent: "SA" }, "enam"],
  ])("a client at %o goes to a Gateway with the hint %s, in the jurisdiction", async (cf, region) => {
    const rig = startEdge({ HERALD_REGIONS: "", HERALD_JURISDICTION: "EU", HERALD_HUB_REGION: "weur" });
    rig.faults.of = () => new Error("only the call is of interest");
    await rig.fetch("/ws", { Upgrade: "websocket" }, { cf });
    await rig.fetch("/stats", rig.authorized);
    expect(rig.calls[0]).toEqual({
      route: "ws",
      name: `${region}/0`,
      locationHint: region,
      jurisdiction: "eu",
    });
    expect(rig.calls.at(-1)).toEqual({
      route: "stats",
      name: "hub",
      locationHint: "weur",
      jurisdiction: "eu",
    });
  });

  test("a retryable failure is retried, and an overloaded Gateway is passed over", async () => {
    const rig = startEdge();
    const errors = [{ retryable: true }, { retryable: true, overloaded: true }];
    rig.faults.of = ({ name, route }) =>
      route === "ws" && name === "weur/0" && Object.assign(new Error("failed"), errors.shift());
    await rig.socket();
    expect(rig.calls.filter(({ route }) => route === "ws").map(({ name }) => name)).toEqual([
      "weur/0",
      "weur/0",
      "enam/0",
    ]);
  });

  test("metrics count what happened, outlive a hibernation, and name no channel", async () => {
    const rig = startEdge();
    await rig.bridge();
    const clients = [await rig.listener("channel=orders&channel=private"), await rig.listener()];
    await rig.send("orders", 1, 3);
    await expect.poll(() => clients[1].seen().length).toBe(3);
    rig.database.disconnect();
    await expect.poll(() => clients[1].seen().length).toBe(4);
    await rig.parked();
    for (const name of ["weur/0", "hub"]) await rig.evict(name);
    const text = await (await rig.fetch("/metrics", rig.authorized)).text();
    expect(text.split("\n")).toEqual(
      expect.arrayContaining([
        "pgherald_edge_sockets 2",
        "pgherald_hub_connected 1",
        "# TYPE pgherald_hub_messages_total counter",
        "pgherald_hub_messages_total 3",
        "pgherald_hub_breaks_total 1",
        'pgherald_gateway_deliveries_total{region="weur",shard="0"} 6',
        'pgherald_gateway_refusals_total{region="weur",shard="0"} 1',
        'pgherald_gateway_gaps_total{region="weur",shard="0",reason="reconnect"} 2',
      ]),
    );
    expect(text).not.toMatch(/orders|private|NaN/);
  });
});
