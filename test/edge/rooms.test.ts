// Rooms while the objects hibernate. test/conformance has the rest of them, on real Postgres.
import { expect, test } from "vitest";
import { memoryLog } from "./memory-log.ts";
import { startEdge } from "./rig.ts";

test("members outlast a hibernation, wake for a signal, and cost one write for each alarm", async () => {
  const writes = [];
  const query = async (_, [lease, , leaseMs, changes, present]) => {
    writes.push({ lease, leaseMs: Number(leaseMs), present: JSON.parse(present) });
    return [{ outcomes: JSON.parse(changes).map(() => 1) }];
  };
  const database = Object.assign(memoryLog(), { questions: { queryFor: () => query } });
  const rig = startEdge({ HERALD_ROOMS: "orders" }, {}, database);
  await rig.bridge();
  const join = async (region) => {
    const socket = await rig.socket(`region=${region}`);
    await socket.subscribe("herald.room.orders");
    const frame = { type: "join", room: "orders", key: crypto.randomUUID(), turn: 1, state: {} };
    return { ...socket, member: (await socket.request(frame)).member };
  };
  const hibernate = async () => {
    await rig.parked();
    for (const name of ["weur/0", "enam/0", "hub"]) await rig.evict(name);
  };
  const [ann, bob, cyd] = [await join("weur"), await join("weur"), await join("enam")];
  const [{ lease }] = writes.splice(0);

  await hibernate();
  const hear = () => {
    ann.send({ type: "signal", room: "orders", data: "hello" });
    return [bob, cyd].map(({ of }) => of("signals")[0]?.signals[0]);
  };
  const signal = [ann.member, "hello"];
  // A signal that waits over a second for a Gateway is dropped, as it may be on a busy machine.
  await expect.poll(hear, { interval: 500 }).toEqual([signal, signal]);
  expect(writes).toEqual([]);

  await hibernate();
  await rig.alarm("weur/0");
  await hibernate();
  const present = expect.arrayContaining([ann.member, bob.member]);
  expect(writes.splice(0)).toEqual([{ lease, leaseMs: 150_000, present }]);

  bob.close();
  await expect.poll(() => writes).toEqual([{ lease, leaseMs: 150_000, present: [ann.member] }]);
});
