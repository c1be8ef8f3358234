// `joinRoom` on the test client: handles, merging, and what it refuses at once.
import { expect, onTestFinished, test, vi } from "vitest";
import { sleep } from "../../src/core/async/time.ts";
import { openDispatcher } from "../../src/core/dispatch/dispatcher.ts";
import { memoryDriver } from "../../src/drivers/memory.ts";
import { joinRoom, liveMembers } from "../../src/room.ts";
import { createTestClient } from "../../src/testing.ts";
import { heard, names } from "../support/rooms.ts";

function start() {
  const client = createTestClient({ sub: "ann", onError() {} });
  onTestFinished(() => client.close());
  return client;
}

const codeOf = (act) =>
  (async () => act())().then(
    () => "accepted",
    ({ code }) => code,
  );

test("a test puts members and signals in, and reads what the client sent", async () => {
  const client = start();
  const room = await joinRoom(client, "doc.7", { state: { name: "Ann" } });
  const signals = heard(room);
  await client.sendSignal("doc.7", "b", "before its row");
  await client.setMembers("doc.7", [{ id: "b", state: { name: "Bob" } }]);
  await client.sendSignal("doc.7", "b", { x: 1 });
  await client.sendSignal("doc.8", "b", "elsewhere");
  room.send([1]);
  expect(room.members).toEqual([
    { id: "b", sub: null, state: { name: "Bob" } },
    { id: "self", sub: "ann", state: { name: "Ann" } },
  ]);
  expect(signals).toEqual([
    ["Bob", "before its row"],
    ["Bob", { x: 1 }],
  ]);

  await client.disconnect();
  room.send("dropped");
  expect(room.status).toBe("stale");
  await client.reconnect();
  expect([room.status, client.sentSignals("doc.7")]).toEqual(["live", [[1]]]);
  await client.refuse("doc.7");
  expect([room.status, room.error.code, room.members]).toEqual(["closed", "FORBIDDEN", []]);
  expect(await codeOf(() => joinRoom(client, "doc.7"))).toBe("FORBIDDEN");
});

test("two handles of one client are one member, who leaves with the last", async () => {
  const client = start();
  const onlooker = await liveMembers(client, "doc.7");
  const [first, second] = await Promise.all([
    joinRoom(client, "doc.7", { state: { name: "Ann" } }),
    joinRoom(client, "doc.7", { state: { page: 2 } }),
  ]);
  await first.close();
  expect(second.members.map(({ state }) => state)).toEqual([{ name: "Ann", page: 2 }]);
  expect([names(first), await codeOf(() => first.update({}))]).toEqual([["Ann"], "CLOSED"]);
  await second.close();
  await expect.poll(() => onlooker.rows).toEqual([]);
});

test("closing the client closes a room with no error, also one that has an update waiting", async () => {
  const client = start();
  const room = await joinRoom(client, "doc.7", { state: { name: "Ann" } });
  await client.disconnect();
  await Promise.all([room.update({ page: 2 }), sleep(150).then(() => client.close())]);
  expect([room.status, room.error, names(room)]).toEqual(["closed", undefined, ["Ann"]]);
});

test("a burst of updates is merged, and the newest wins", async () => {
  const room = await joinRoom(start(), "doc.7");
  const states = [];
  room.on("change", () => states.push(room.members[0].state));
  await Promise.all(Array.from({ length: 500 }, (_, x) => room.update({ x, [`k${x % 2}`]: x })));
  expect(states).toEqual([{ x: 499, k0: 498, k1: 499 }]);
});

test("what is past a limit or is not JSON is refused at once, and changes nothing", async () => {
  const client = start();
  const room = await joinRoom(client, "doc.7", { state: { text: "x".repeat(3000) } });
  const codes = await Promise.all(
    [
      () => room.update({ more: "é".repeat(600) }),
      () => room.send("x".repeat(2047)),
      () => room.update({ text: "\0" }),
      () => room.update([1]),
      () => room.send(undefined),
      () => room.send(1n),
      () => joinRoom(client, "x".repeat(244)),
      () => joinRoom(client, "doc.8", { state: "away" }),
    ].map(codeOf),
  );
  expect(codes.join(" ")).toBe(
    "PAYLOAD_TOO_LARGE PAYLOAD_TOO_LARGE INVALID_PAYLOAD INVALID_PAYLOAD INVALID_PAYLOAD INVALID_PAYLOAD INVALID_CHANNEL INVALID_PAYLOAD",
  );
  await room.update({ text: "short" });
  expect(room.members[0].state).toEqual({ text: "short" });

  vi.useFakeTimers({ toFake: ["Date"] });
  onTestFinished(() => vi.useRealTimers());
  for (let count = 0; count < 120; count++) room.send(count);
  expect(() => room.send("one more")).toThrow(/120 signals a second/);
  expect(client.sentSignals("doc.7")).toHaveLength(120);
});

test("a join that is cancelled, or has no gateway to go through, rejects", async () => {
  const client = start();
  await client.disconnect();
  const leaving = new AbortController();
  const joining = joinRoom(client, "doc.7", { signal: leaving.signal });
  leaving.abort(new Error("gone"));
  await expect(joining).rejects.toThrow("gone");

  await using herald = await openDispatcher(memoryDriver(), {});
  await expect(joinRoom(herald, "doc.7")).rejects.toThrow(/liveMembers/);
});
