import { UnsecuredJWT } from "jose";
import { expect, test, vi } from "vitest";
import { MAX_REFUSALS, MAX_REFUSALS_PER_USER } from "../../../src/gateway/access/refusal-record.ts";
import { startGateway } from "../rig.ts";

const tokenOf = (sub, channels = []) => JSON.stringify({ channels, expiresAt: 9e15, claims: { sub } });

async function signedIn(rig, sub, channels = []) {
  const socket = rig.open();
  await socket.say({ type: "auth", token: tokenOf(sub, channels) });
  return socket;
}

/** The gateway refuses this channel by itself, with no question to Postgres. */
const RESERVED = "herald.recheck";

test("a repeated refusal is one entry with a count, and the client is told less than the record", async () => {
  const rig = startGateway();
  const socket = rig.open();
  for (const _ of [1, 2, 3]) await socket.say({ type: "subscribe", topics: ["private"] });
  expect(rig.gateway.inspect().refusals).toMatchObject([
    { channel: "private", count: 3, code: "FORBIDDEN", cause: expect.stringContaining("sent no token") },
  ]);
  expect(socket.texts.join()).not.toContain("sent no token");
});

test("the record is bounded, and clients with no token cannot push out a user's refusals", async () => {
  const rig = startGateway();
  await (await signedIn(rig, "ann")).say({ type: "subscribe", topics: [RESERVED] });
  const topics = Array.from({ length: MAX_REFUSALS + 50 }, (_, index) => `${index}.${"x".repeat(index)}`);
  for (const topic of topics) await rig.open().say({ type: "subscribe", topics: [topic] });
  expect(rig.gateway.inspect().refusals).toHaveLength(MAX_REFUSALS_PER_USER + 1);
  expect(rig.gateway.inspect("ann").refusals).toMatchObject([{ sub: "ann", channel: RESERVED }]);

  for (const topic of topics)
    await (await signedIn(rig, topic)).say({ type: "subscribe", topics: [RESERVED] });
  expect(rig.gateway.inspect().refusals).toHaveLength(MAX_REFUSALS);
});

test("a refused token is recorded under the name that it claims, and no part of it is kept", async () => {
  const warn = vi.spyOn(console, "warn").mockImplementation(() => {});
  const token = new UnsecuredJWT({ sub: "42" }).encode();
  const verifyToken = async (given) => Promise.reject(new Error(`no key for ${given.split(".")[1]}`));
  const rig = startGateway({}, { verifyToken });
  const socket = rig.open();
  await socket.say({ type: "auth", token });
  await socket.say({ type: "subscribe", topics: [token] });
  warn.mockRestore();
  expect(rig.gateway.inspect("42").refusals).toMatchObject([
    { channel: "<token>", unverified: true, cause: "The session's token was refused." },
    { channel: undefined, unverified: true, cause: "no key for <token>" },
  ]);
});

test("a search gives one user's sessions with their rights, and the whole list gives no claims", async () => {
  const rig = startGateway();
  for (const sub of ["ann", "bob"])
    await (await signedIn(rig, sub, ["team.7"])).say({ type: "subscribe", topics: ["team.7"] });
  await rig.confirm();
  await rig.confirm();
  expect(rig.gateway.inspect("bob")).toMatchObject({
    sessionCount: 1,
    sessions: [{ claims: { sub: "bob" }, grants: ["team.7"], subscribed: ["team.7"] }],
    channels: [{ channel: "team.7", subscribers: 2 }],
  });
  expect(rig.gateway.inspect().sessions.map(({ sub, claims }) => [sub, claims])).toEqual([
    ["ann", undefined],
    ["bob", undefined],
  ]);
});
