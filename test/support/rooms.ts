// What the tests of rooms share.
import { once } from "node:events";
import { expect, onTestFinished } from "vitest";
import { WebSocket } from "ws";
import { signClaims, startSystem } from "../system/system.ts";

export const ROOM_VARS = { HERALD_ROOMS: "shop.*,user.doc.*,internal" };

/** A durable system in which `shop.*` are public rooms, and `user.doc.*` private ones. */
export async function startRooms({ vars = {}, ...options }) {
  const system = await startSystem({ durable: true, vars: { ...ROOM_VARS, ...vars }, ...options });
  const user = async (sub, more = {}) => system.connect({ token: await signClaims({ sub }), ...more });
  return Object.assign(system, { user });
}

export const names = (room) => room.members.map(({ state }) => state.name).sort();

/** Notes each signal with the name of its sender. */
export function heard(room) {
  const signals = [];
  room.on("signal", ({ from, data }) => signals.push([from.state.name, data]));
  return signals;
}

/** Ages every grace and lease, as if sweeps had run all the while, and sweeps. */
export const passTime = (database, seconds) =>
  database.query(`
    update herald.room_upkeep set swept_at = now() - interval '2 s';
    update herald.room_leases set expires_at = expires_at - interval '${seconds} s';
    update herald.room_members set leaves_at = leaves_at - interval '${seconds} s';
    select herald.sweep_members()`);

/** A client without the library. `errors` gives the codes of the errors that answer no request. */
export async function plainSocket(system) {
  const socket = new WebSocket(system.worker.wsUrl);
  onTestFinished(() => socket.terminate());
  const frames = [];
  socket.on("message", (data) => frames.push(JSON.parse(String(data))));
  await once(socket, "open");
  const send = (frame) => socket.send(JSON.stringify(frame));
  let lastId = 0;
  return {
    send,
    errors: () => frames.filter(({ type, id }) => type === "error" && !id).map(({ code }) => code),
    async request(frame) {
      const id = ++lastId;
      send({ ...frame, id });
      await expect.poll(() => frames.some((reply) => reply.id === id)).toBe(true);
      return frames.find((reply) => reply.id === id);
    },
  };
}
