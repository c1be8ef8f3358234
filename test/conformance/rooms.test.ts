// Rooms behave the same on both hosts: members, signals, rights and limits.
import { describe, expect, test } from "vitest";
import { joinRoom } from "../../src/room.ts";
import { record } from "../client/record.ts";
import { heard, names, passTime, plainSocket, startRooms } from "../support/rooms.ts";
import { faultProxy, HOSTS, signClaims } from "../system/system.ts";

describe.for(HOSTS)("on %s", (host) => {
  test("members see each other join, change and leave, and signals reach the others and nothing else", async () => {
    const system = await startRooms({ host });
    const [annClient, bobClient] = [await system.user("ann"), await system.connect({ region: "oc" })];
    const listener = await record(await system.connect(), ["shop.7", { pattern: "shop.>" }]);
    const ann = await joinRoom(annClient, "shop.7", { state: { name: "Ann", away: true } });
    expect(ann.members).toEqual([{ id: ann.id, sub: "ann", state: { name: "Ann", away: true } }]);
    const bob = await joinRoom(bobClient, "shop.7", { state: { name: "Bob" } });
    const elsewhere = await joinRoom(annClient, "shop.8");
    const [toAnn, toBob, toElsewhere] = [ann, bob, elsewhere].map(heard);

    // Neither waits for the other's row, which may still be on its way.
    bob.send({ x: 1 });
    ann.send("é\0\ud800");
    await expect.poll(() => [toAnn, toBob]).toEqual([[["Bob", { x: 1 }]], [["Ann", "é\0\ud800"]]]);

    await Promise.all([ann.update({ typing: 1, away: undefined }), ann.update({ typing: 2 })]);
    const both = [
      { id: ann.id, sub: "ann", state: { name: "Ann", typing: 2 } },
      { id: bob.id, sub: null, state: { name: "Bob" } },
    ];
    expect(ann.members).toContainEqual(both[0]);
    await expect.poll(() => bob.members).toEqual(expect.arrayContaining(both));
    expect(
      await system.database.query(
        "select id, sub, state from herald.members where room = 'shop.7' order by sub",
      ),
    ).toEqual(both);

    await bob.close();
    await expect.poll(() => names(ann)).toEqual(["Ann"]);
    await annClient.close();
    await expect.poll(() => system.database.query("select from herald.members")).toEqual([]);
    await system.send("shop.7", 1);
    await expect.poll(() => listener).toEqual([1]);
    expect([toAnn.length, toElsewhere, annClient.errors]).toEqual([1, [], []]);
    expect(await system.database.query(`select from herald.log where payload like '%"x"%'`)).toEqual([]);
  });

  test("a cut or a restart shows nobody leaving, and a member who stays away goes after the grace", async () => {
    const system = await startRooms({ host });
    const proxy = await faultProxy(system.worker.wsUrl);
    const ann = await joinRoom(await system.connect(), "shop.7", { state: { name: "Ann" } });
    const bob = await joinRoom(await system.connect({ url: proxy.url }), "shop.7", {
      state: { name: "Bob" },
    });
    const leaving = () =>
      system.database.query("select id from herald.room_members where leaves_at is not null");

    proxy.refuse();
    await expect.poll(leaving).toEqual([{ id: bob.id }]);
    const offline = bob.update({ back: 1 });
    proxy.restore();
    await offline;
    expect(await leaving()).toEqual([]);

    await system.worker.restart();
    await Promise.all([ann.update({ back: 2 }), bob.update({ back: 2 })]);
    await passTime(system.database, 16);
    const toAnn = heard(ann);
    bob.send("again");
    await expect.poll(() => toAnn).toEqual([["Bob", "again"]]);
    expect(await system.database.query(`select from herald.log where payload like '%"delete"%'`)).toEqual([]);

    proxy.refuse();
    await expect.poll(leaving).toHaveLength(1);
    await passTime(system.database, 16);
    await expect.poll(() => names(ann)).toEqual(["Ann"]);
    proxy.restore();
    await expect.poll(() => ann.members.map(({ id }) => id).sort()).toEqual([ann.id, bob.id].sort());
  });

  test("a room needs both the right and the list, and whoever loses the right leaves and hears no more", async () => {
    const system = await startRooms({ host });
    await system.database.query(`create table editors (sub text); insert into editors values ('ann'), ('bob');
      create function may_edit(doc text, claims jsonb) returns boolean language sql security definer
        return exists (select from editors where sub = claims ->> 'sub');
      select herald.allow('user.doc.{doc}', 'may_edit')`);
    const anonymous = await system.connect();
    await expect(joinRoom(anonymous, "orders")).rejects.toMatchObject({ code: "FORBIDDEN" });
    await expect(joinRoom(anonymous, "user.doc.1")).rejects.toMatchObject({ code: "FORBIDDEN" });
    await expect(joinRoom(anonymous, "internal")).rejects.toMatchObject({ code: "FORBIDDEN" });

    let token = await signClaims({ sub: "ann" });
    const annClient = await system.connect({ token: () => token });
    const ann = await joinRoom(annClient, "user.doc.1", { state: { name: "Ann" } });
    const bobClient = await system.user("bob");
    const bob = await joinRoom(bobClient, "user.doc.1", { state: { name: "Bob" } });
    await system.database.query("delete from editors where sub = 'bob'; select herald.recheck('bob')");
    await expect.poll(() => [names(ann), bob.error?.code, bob.members]).toEqual([["Ann"], "FORBIDDEN", []]);
    expect(() => bob.send(1)).toThrow(bob.error);

    const open = await joinRoom(annClient, "shop.7");
    token = await signClaims({ sub: "cy" });
    await annClient.refreshToken();
    await expect.poll(() => [ann.status, open.members[0].sub]).toEqual(["closed", "cy"]);
    await expect
      .poll(() => system.database.query("select room from herald.members"))
      .toEqual([{ room: "shop.7" }]);
  });

  test("a client of its own making can speak only for itself, and within the limits", async () => {
    const system = await startRooms({ host });
    const ann = await joinRoom(await system.user("ann"), "shop.7", { state: { name: "Ann" } });
    const toAnn = heard(ann);
    const socket = await plainSocket(system);
    const join = (more) =>
      socket.request({ type: "join", room: "shop.7", key: ann.id, turn: 9, state: {}, ...more });
    expect(await join({})).toMatchObject({ code: "FORBIDDEN" });
    await socket.request({ type: "subscribe", topics: ["herald.room.shop.7"] });
    socket.send({ type: "signal", room: "shop.7", data: "from an onlooker" });
    expect(await join({ state: { text: "x".repeat(4096) } })).toMatchObject({ code: "PAYLOAD_TOO_LARGE" });
    expect(await join({ state: { text: "\0" } })).toMatchObject({ code: "INVALID_PAYLOAD" });
    const { member } = await join({ state: { name: "Eve" }, sub: "ann", member: ann.id });
    await expect.poll(() => ann.members).toContainEqual({ id: member, sub: null, state: { name: "Eve" } });

    socket.send({ type: "signal", room: "shop.7", data: "x".repeat(2048) });
    socket.send({ type: "signal", room: "shop.7", data: "mine", from: ann.id });
    await expect.poll(() => toAnn).toEqual([["Eve", "mine"]]);
    expect(socket.errors()).toEqual(["PAYLOAD_TOO_LARGE"]);
    for (let count = 0; count < 750; count++) socket.send({ type: "signal", room: "shop.7", data: count });
    await expect.poll(socket.errors).toContain("LIMIT_EXCEEDED");

    await socket.request({ type: "leave", room: "shop.7", member: ann.id });
    await expect.poll(() => ann.members).toEqual([{ id: ann.id, sub: "ann", state: { name: "Ann" } }]);
  });
});
