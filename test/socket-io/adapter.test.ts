import pg from "pg";
import { describe, expect, onTestFinished, test } from "vitest";
import { install } from "../../src/index.ts";
import { createAdapter } from "../../src/socket-io.ts";
import { freshDatabase } from "../support/database.ts";
import { logDatabase } from "../support/durable.ts";
import { acquainted, client, idleClient, next, proxyTo, RECOVERY, server } from "./rig.ts";

async function pair(options = {}, adapterOptions = {}) {
  const db = await logDatabase();
  const [a, b] = await Promise.all([0, 1].map(() => server(db.url, options, adapterOptions)));
  await acquainted([a, b]);
  return { db, a, b, ann: await client(a), bob: await client(b) };
}

describe.each([
  ["without recovery", {}],
  ["with recovery", RECOVERY],
])("%s", (_, options) => {
  test("rooms, namespaces and commands work across servers", async () => {
    const { a, b, ann, bob } = await pair(options);
    b.io.of("/other");
    const other = await client(b, "/other");
    a.io.in(bob.socket.id).socketsJoin("room");
    a.io.to("room").emit("n", "room");
    a.io.except("room").emit("n", "outside");
    a.io.socketsLeave("room");
    a.io.to("room").emit("n", "nobody");
    a.io.of("/other").emit("n", "other");
    a.io.emit("n", "all");
    await Promise.all([ann.gets("outside", "all"), bob.gets("room", "all"), other.gets("other")]);

    a.io.local.emit("n", "local");
    a.io.emit("n", "bye");
    a.io.disconnectSockets();
    expect(await Promise.all([ann, bob].map(({ socket }) => next(socket, "disconnect")))).toEqual([
      "io server disconnect",
      "io server disconnect",
    ]);
    expect([ann.got.slice(2), bob.got.slice(2)]).toEqual([["local", "bye"], ["bye"]]);
    expect([...a.errors, ...b.errors]).toEqual([]);
  });

  test("requests are answered, and keep their place among other packets", async () => {
    const { a, b, ann, bob } = await pair(options);
    ann.socket.on("ask", (reply) => reply([...ann.got]));
    bob.socket.on("ask", (reply) => reply([...bob.got, Buffer.from("b")]));
    a.io.emit("n", 1);
    const replies = a.io.timeout(30_000).emitWithAck("ask");
    a.io.emit("n", 2);
    expect((await replies).sort()).toEqual([[1], [1, Buffer.from("b")]]);
    ann.remote.emit("n", 3);
    expect(await ann.remote.emitWithAck("ask")).toEqual([1, 2, 3]);

    bob.remote.data = { name: "Bob" };
    const sockets = await a.io.fetchSockets();
    expect(sockets.map(({ id, data }) => [id, data])).toEqual([
      [ann.socket.id, {}],
      [bob.socket.id, { name: "Bob" }],
    ]);
    b.io.on("double", (value, reply) => reply(value * 2));
    expect(await a.io.serverSideEmitWithAck("double", 21)).toEqual([42]);

    ann.remote.emit("n", "bye");
    ann.remote.disconnect();
    await ann.gets(1, 2, 3, "bye");

    await b.io.close();
    await acquainted([a]);
  });
});

test("binary, large and awkward packets arrive as they do on the sender's own server", async () => {
  const { a, ann, bob } = await pair();
  const values = [
    { deep: [Buffer.from([0, 255]), new Uint16Array([1, 2, 3]).subarray(1), new ArrayBuffer(2)] },
    "é🙂\0\x1f'\\",
    { type: "Buffer", data: [1], at: new Date(0), own: { toJSON: () => Buffer.from("x") } },
    "ü".repeat(500_000),
  ];
  for (const value of values) a.io.emit("n", value);
  await expect.poll(() => [ann.got.length, bob.got.length]).toEqual([4, 4]);
  expect(bob.got).toEqual(ann.got);
  expect(bob.got[0].deep[1]).toEqual(Buffer.from([2, 0, 3, 0]));
  expect(() => a.io.emit("n", "x".repeat(2 ** 26))).toThrow(/limit is 67108864/);
  expect(() => a.io.emit("n", 1n)).toThrow(/BigInt/);
});

test("heartbeats and volatile packets of any size stay out of the log", async () => {
  const { db, a, bob } = await pair({}, { heartbeatInterval: 10 });
  const session = await db.session();
  await session.query('listen "socket.io"');
  for (let beats = 0; beats < 5; beats++) await next(session, "notification");
  a.io.volatile.emit("n", "v".repeat(20_000));
  await bob.gets("v".repeat(20_000));
  const count = "select (select count(*) from herald.log) + (select count(*) from herald.pending)";
  expect(await db.value(count)).toBe("0");
});

test("a notification cannot do what needs the log's grants", async () => {
  const { db, a, b, bob } = await pair();
  const disconnect = { type: 6, uid: "emitter", nsp: "/", data: { opts: { rooms: [], except: [] } } };
  for (const payload of ["noise", `x 1 1/1 ${JSON.stringify([disconnect])}`, "x 2 2/2 ]"])
    await db.query("select pg_notify('socket.io', $1)", [payload]);
  a.io.emit("n", 1);
  await bob.gets(1);
  expect([bob.socket.connected, b.errors]).toEqual([true, []]);
});

test("a server borrows one connection for all namespaces, and another channel is another cluster", async () => {
  const db = await logDatabase();
  const pool = new pg.Pool({ connectionString: db.url });
  onTestFinished(() => pool.end());
  const [a, b, apart] = await Promise.all([
    server(pool),
    server(pool),
    server(pool, {}, { channel: "apart" }),
  ]);
  const [bob, stranger] = await Promise.all([client(b), client(apart)]);
  for (const name of ["/x", "/y"]) {
    for (const { io } of [a, b]) io.of(name);
    await acquainted([a, b], name);
  }
  await expect.poll(() => pool.totalCount - pool.idleCount).toBe(3);
  a.io.emit("n", "last words");
  await a.io.close();
  await bob.gets("last words");
  await Promise.all([b.io.close(), apart.io.close()]);
  expect(stranger.got).toEqual([]);
  expect(pool.idleCount).toBe(pool.totalCount);
});

test("a server that loses Postgres gets and sends everything once it is back", async () => {
  const db = await logDatabase();
  const proxy = await proxyTo(db.url);
  const [a, b] = await Promise.all([
    server(db.url),
    server(proxy.url, {}, { heartbeatInterval: 50, heartbeatTimeout: 100 }),
  ]);
  const [ann, bob] = await Promise.all([client(a), client(b)]);
  proxy.refuse();
  a.io.emit("n", "from a");
  b.io.emit("n", "from b");
  await Promise.all([ann.gets("from a"), bob.gets("from b")]);
  await expect.poll(() => b.errors.map(String).join()).toMatch(/will try again/);
  await acquainted([b]);
  await expect(b.io.fetchSockets()).rejects.toThrow(/could not ask/);
  await expect(b.io.serverSideEmitWithAck("ask")).rejects.toThrow(/could not ask/);
  expect(await b.io.local.fetchSockets()).toHaveLength(1);
  proxy.restore();
  await Promise.all([ann.gets("from a", "from b"), bob.gets("from b", "from a")]);
});

test("a server that has missed messages makes its clients start afresh", async () => {
  const db = await logDatabase();
  const proxy = await proxyTo(db.url);
  const [a, b] = await Promise.all([server(db.url, RECOVERY), server(proxy.url, RECOVERY)]);
  const [ann, bob] = await Promise.all([client(a), client(b)]);
  a.io.emit("n", 1);
  await bob.gets(1);
  proxy.refuse();
  a.io.emit("n", 2);
  await ann.gets(1, 2);
  await db.pruneWith("retention = '0'");
  proxy.restore();
  expect(await next(bob.socket, "disconnect")).toBe("transport close");
  expect(b.errors.map(String).join()).toMatch(/has missed messages/);
  expect(await bob.connect(a.port)).toBe(false);
  expect(ann.socket.connected).toBe(true);
});

test("a server that must drop what it could not send makes every client start afresh", async () => {
  const db = await logDatabase();
  const [a, b] = await Promise.all([server(db.url), server(db.url)]);
  const [ann, bob] = await Promise.all([client(a), client(b)]);
  b.io.to("nobody").emit("n", "x".repeat(2 ** 26 - 1_000));
  b.io.to("nobody").emit("n", "x".repeat(2_000));
  await Promise.all([ann, bob].map(({ socket }) => next(socket, "disconnect")));
  expect(b.errors[0].code).toBe("LIMIT_EXCEEDED");
});

test("the errors for a missing schema or grant say what to run, and running it mends the server", async () => {
  const db = await freshDatabase();
  const role = `${db.name}_app`;
  await db.query(`create role ${role} login password 'herald'`);
  const a = await server(Object.assign(new URL(db.url), { username: role }).href, RECOVERY);
  const says = (advice) => expect.poll(() => a.errors.map(String).join()).toMatch(advice);
  const ann = idleClient(a.port);
  const connecting = ann.connect();
  await says(/pgherald install/);
  await install(db.url);
  await says(/herald\.grant_listen/);
  expect(ann.socket.connected).toBe(false);
  await db.query("select herald.grant_listen($1)", [role]);
  await connecting;
  a.io.emit("n", 1);
  await says(/herald\.grant_publish/);
  await db.query("select herald.grant_publish($1)", [role]);
  await ann.gets(1);
});

test("bad arguments are refused at once", () => {
  const url = "postgres://127.0.0.1:1/none";
  expect(() => createAdapter(new pg.Client(url))).toThrow(/cannot reconnect/);
  expect(() => createAdapter(url, { channel: "c".repeat(64) })).toThrow(/63/);
  expect(() => createAdapter(url, { channelPrefix: "app" })).toThrow(/Call it channel/);
  expect(() => createAdapter(url, { heartbeatInterval: 20_000 })).toThrow(/heartbeatTimeout/);
});
