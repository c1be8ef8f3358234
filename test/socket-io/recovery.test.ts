import { expect, onTestFinished, test } from "vitest";
import { logDatabase } from "../support/durable.ts";
import { acquainted, client, next, proxyTo, RECOVERY, server } from "./rig.ts";

/** Two servers, and a client of the first that is in a room and has had one packet. */
async function cluster(options = RECOVERY) {
  const db = await logDatabase();
  const [a, b] = await Promise.all([server(db.url, options), server(db.url, options)]);
  await acquainted([a, b]);
  const ann = await client(a);
  ann.remote.join("room");
  b.io.emit("n", 0);
  await ann.gets(0);
  /** Resolves once both servers have applied all that was emitted. */
  const settled = async () => {
    for (const { io } of [a, b, a]) await io.fetchSockets();
  };
  const leave = async ({ drop, remote } = ann) => {
    drop();
    await next(remote, "disconnect");
  };
  return { db, a, b, ann, settled, leave };
}

test("a client that returns to a server which started later gets its session and what it missed", async () => {
  const { db, a, b, ann } = await cluster();
  const { id } = ann.socket;
  ann.remote.data = { avatar: Buffer.from("a") };
  await Promise.all([a.io.close(), next(ann.socket, "disconnect")]);
  b.io.to("room").emit("n", 1);
  b.io.to("elsewhere").emit("n", "other room");
  b.io.except("room").emit("n", "excepted");
  b.io.of("/other").emit("n", "other namespace");
  b.io.volatile.emit("n", "volatile");
  b.io.to(id).emit("n", Buffer.alloc(1_000_000));
  await b.io.close();

  const c = await server(db.url, RECOVERY);
  expect(await ann.connect(c.port)).toBe(true);
  c.io.to("room").emit("n", 3);
  await expect.poll(() => ann.got.map((value) => value.length ?? value)).toEqual([0, 1, 1_000_000, 3]);
  expect(c.io.sockets.sockets.get(id).data).toEqual({ avatar: Buffer.from("a") });
  expect(
    await db.value("select count(*)::int from herald.log l where strpos(l::text, $1) > 0", [ann.socket._pid]),
  ).toBe(0);
});

test("a client that is back before its server has noticed gets what was lost on the way", async () => {
  const { a, b, ann, settled } = await cluster();
  ann.deafen();
  for (const n of [1, 2]) b.io.to("room").emit("n", n);
  await settled();
  ann.abandon();
  expect(await ann.connect(b.port)).toBe(true);
  expect([a.io.sockets.sockets.size, ann.got]).toEqual([0, [0, 1, 2]]);

  // Now it has had nothing since it connected, and returns to the same server.
  ann.deafen();
  a.io.emit("n", 3);
  await settled();
  ann.abandon();
  expect(await ann.connect(b.port)).toBe(true);
  expect(ann.got).toEqual([0, 1, 2, 3]);
});

test("nothing is missed while a middleware considers a returning client, and one it refuses gets nothing", async () => {
  const { a, b, ann, settled, leave } = await cluster({
    connectionStateRecovery: { skipMiddlewares: false },
  });
  await leave();
  a.io.emit("n", 1);
  b.io.use(async (_, admit) => {
    a.io.emit("n", 2);
    await settled();
    admit();
  });
  expect(await ann.connect(b.port)).toBe(true);
  expect(ann.got).toEqual([0, 1, 2]);

  await leave({ drop: ann.drop, remote: b.io.sockets.sockets.get(ann.socket.id) });
  a.io.emit("n", "secret");
  a.io.use((_, admit) => admit(new Error("banned")));
  void ann.connect(a.port);
  await next(ann.socket, "connect_error");
  expect(ann.socket.receiveBuffer).toEqual([]);
});

test("rooms that were joined or left for an absent client count, and one that was disconnected stays out", async () => {
  const { a, b, ann, leave } = await cluster();
  await leave();
  b.io.to("room").emit("n", 1);
  b.io.in("room").socketsJoin("new");
  b.io.socketsLeave("room");
  b.io.to("room").emit("n", "after leaving");
  b.io.to("new").emit("n", 2);
  expect(await ann.connect(b.port)).toBe(true);
  const remote = b.io.sockets.sockets.get(ann.socket.id);
  expect([ann.got, [...remote.rooms]]).toEqual([
    [0, 1, 2],
    [ann.socket.id, "new"],
  ]);

  await leave({ drop: ann.drop, remote });
  a.io.in("new").disconnectSockets();
  expect(await ann.connect(a.port)).toBe(false);
});

test("an offset that a client makes up shows it nothing", async () => {
  const { a, b, ann, settled, leave } = await cluster();
  const early = ann.socket._lastOffset;
  b.io.to("private").emit("n", "before joining");
  await settled();
  for (const offset of [early, "", "abc", "x".repeat(100_000), "\0~a.1.0", "log.1.2~a.1.0", `${early}9`]) {
    const guest = await client(a);
    guest.remote.join("private");
    a.io.to("private").emit("n", "after joining");
    await guest.gets("after joining");
    await leave(guest);
    guest.socket._lastOffset = offset;
    expect([await guest.connect(b.port), guest.got]).toEqual([false, ["after joining"]]);
  }
  expect([...a.errors, ...b.errors]).toEqual([]);
});

test("a session is not recovered twice", async () => {
  const { a, b, ann, leave } = await cluster();
  const { _pid, _lastOffset } = ann.socket;
  await leave();
  expect(await ann.connect(b.port)).toBe(true);
  b.io.sockets.sockets.get(ann.socket.id).disconnect();
  await next(ann.socket, "disconnect");
  Object.assign(ann.socket, { _pid, _lastOffset });
  expect(await ann.connect(a.port)).toBe(false);
});

test("a session is not recovered after its time", async () => {
  const { b, ann, leave } = await cluster({ connectionStateRecovery: { maxDisconnectionDuration: 0 } });
  await leave();
  expect(await ann.connect(b.port)).toBe(false);
});

test("a client that lost a packet of a room which it has since left is not recovered", async () => {
  const { b, ann, settled } = await cluster();
  ann.deafen();
  b.io.to("room").emit("n", 1);
  b.io.socketsLeave("room");
  b.io.emit("n", 2);
  await settled();
  ann.abandon();
  expect([await ann.connect(b.port), ann.got]).toEqual([false, [0]]);
});

test("a socket gets what its server emitted to a room before it left, and nothing later", async () => {
  const { a, b, ann, leave } = await cluster();
  ann.remote.join(["other", "third"]);
  a.io.to("room").emit("n", 1);
  a.io.to("room").except("other").emit("n", "excepted");
  ann.remote.leave("room");
  a.io.to("room").emit("n", "after leave");
  a.io.socketsLeave("third");
  a.io.to("third").emit("n", "after socketsLeave");
  a.io.emit("n", 2);
  await ann.gets(0, 1, 2);
  await leave();
  expect(await ann.connect(b.port)).toBe(true);
});

test.for(["lost on the way", "still in the log"])(
  "a client is not recovered if a packet from a room that it left at once was %s",
  async (fate) => {
    const { a, b, ann, settled } = await cluster();
    ann.deafen();
    a.io.to("room").emit("n", 1);
    ann.remote.leave("room");
    if (fate === "still in the log") ann.remote.conn.close(true);
    a.io.emit("n", 2);
    await settled();
    ann.abandon();
    expect([await ann.connect(b.port), ann.got]).toEqual([false, [0]]);
  },
);

test("a server that has just lost Postgres names that as the cause of what fails", async () => {
  const { db, a, b, ann, leave } = await cluster();
  const proxy = await proxyTo(db.url);
  const cutOff = await server(proxy.url, RECOVERY);
  await acquainted([a, b, cutOff]);
  await leave();
  proxy.refuse();
  expect(await ann.connect(cutOff.port)).toBe(false);
  expect(cutOff.errors.filter((error) => /restore a Socket.IO session/.test(error.message))).toMatchObject([
    { code: "CONNECTION_FAILED" },
  ]);
  await expect.poll(() => cutOff.errors.join()).toMatch(/Could not connect/);
  await expect(cutOff.io.timeout(1).fetchSockets()).rejects.toThrow(/not connected to Postgres/);
  proxy.restore();
});

test("a bundle that was written twice is delivered once, live and in every replay", async () => {
  const { db, a, b, ann, settled } = await cluster();
  const bob = await client(b);
  const repeat = () =>
    db.query(`select herald.publish(channel, payload) from herald.log where payload like '%"n",0%' limit 1`);
  ann.deafen();
  await repeat();
  b.io.emit("n", 1);
  await settled();
  ann.abandon();
  ann.remote.conn.close(true);
  await repeat();
  await settled();
  const c = await server(db.url, RECOVERY);
  expect(await ann.connect(c.port)).toBe(true);
  await repeat();
  a.io.emit("n", 2);
  await Promise.all([ann.gets(0, 1, 2), bob.gets(1, 2)]);
});

test("a crowd that returns while broadcasts go on gets each once, and so does a client that stayed", async () => {
  const { db, a, b, ann } = await cluster();
  const crowd = await Promise.all(Array.from({ length: 20 }, () => client(b)));
  let sent = 0;
  const sending = setInterval(() => a.io.emit("n", ++sent), 1);
  onTestFinished(() => clearInterval(sending));
  await Promise.all(crowd.map(({ socket }) => next(socket, "n")));
  await Promise.all([b.io.close(), ...crowd.map(({ socket }) => next(socket, "disconnect"))]);
  const c = await server(db.url, RECOVERY);
  expect(await Promise.all(crowd.map((each) => each.connect(c.port)))).toEqual(crowd.map(() => true));
  clearInterval(sending);
  const all = Array.from({ length: sent }, (_, index) => index + 1);
  await Promise.all([ann.gets(0, ...all), ...crowd.map((each) => each.gets(...all))]);
});
