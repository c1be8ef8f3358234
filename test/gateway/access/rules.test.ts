// A gateway's side of rules, step by step: batches, waiting, withholding, stored state, and waking under other settings.
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { digest } from "../../../src/gateway/access/channel-values.ts";
import { MAX_STATE_BYTES, Session } from "../../../src/gateway/sessions/session.ts";
import { newGatewayState } from "../../../src/gateway/state.ts";
import { refusal } from "../../../src/protocol/bridge-frames.ts";
import { CloseCode } from "../../../src/protocol/client-frames.ts";
import { range } from "../../support/events.ts";
import { FakeSocket, settle, startGateway } from "../rig.ts";

const token = (claims, channels = []) => JSON.stringify({ channels, expiresAt: 9e15, claims });

function startRuled(env = {}, state = undefined) {
  const rig = startGateway(env, {}, state);
  /** Answers every question, and confirms every follow, until nothing is left. */
  const answerAll = async (rule = () => true) => {
    do {
      for (const { question, answer } of rig.questions.splice(0))
        answer({
          allowed: question.checks.map(({ claims, topics }) => topics.map((topic) => rule(claims, topic))),
        });
      await rig.confirm();
    } while (rig.questions.length);
  };
  const signedIn = async (claims, channels = []) => {
    const socket = rig.open();
    await socket.say({ type: "auth", token: token(claims, channels) });
    return socket;
  };
  const member = async (sub, topics = ["team"]) => {
    const socket = await signedIn({ sub });
    await socket.say({ type: "subscribe", topics });
    await answerAll();
    return socket;
  };
  const recheck = async (sub) => {
    rig.publish("herald.recheck", JSON.stringify(sub ? [await digest(sub)] : null));
    await settle();
  };
  return { ...rig, answerAll, signedIn, member, recheck };
}

const refusals = (socket) => socket.of("refused").map(({ topic, code }) => `${topic} ${code}`);

test("a crowd is asked about in a few batches, and a delivery asks nothing", async () => {
  const rig = startRuled();
  await rig.member("first");
  const sockets = await Promise.all(range(1, 1000).map((n) => rig.signedIn({ sub: n })));
  for (const socket of sockets) await socket.say({ type: "subscribe", topics: ["team"] });
  const asked = [];
  for (let next = rig.questions.shift(); next; next = rig.questions.shift()) {
    asked.push(next.question.checks.length);
    next.answer({ allowed: next.question.checks.map(() => [true]) });
    await rig.confirm();
  }
  expect(asked).toEqual([1, 1, 500, 498]);
  await rig.confirm();
  rig.publish("team", "1");
  await settle();
  expect([sockets.filter(({ seen }) => seen.length).length, rig.questions]).toEqual([1000, []]);
});

test("a topic is not followed before a rule allows it, and a source without rules refuses it", async () => {
  const rig = startRuled();
  const socket = await rig.signedIn({ sub: "ann" });
  await socket.say({ type: "subscribe", topics: ["team", "open.a"] });
  rig.questions.pop().answer(refusal("UNSUPPORTED", "The bridge is older than the Worker."));
  await rig.confirm();
  expect([refusals(socket), rig.calls]).toEqual([["team FORBIDDEN"], [["follow", "open.a"]]]);
});

test("while Postgres cannot be asked the subscription waits", async () => {
  const rig = startRuled();
  const socket = await rig.signedIn({ sub: "ann" });
  await socket.say({ type: "subscribe", topics: ["team"] });
  rig.questions.pop().answer({ failed: true });
  await expect.poll(() => rig.questions).toHaveLength(1);
  await rig.answerAll();
  expect(socket.frames.slice(1)).toMatchObject([{ type: "subscribed", topics: ["team"] }]);
});

test("a recheck holds up its subject alone, who notices nothing if the right stays", async () => {
  const rig = startRuled();
  const [ann, bob] = [await rig.member("ann", ["team", "open.a"]), await rig.member("bob")];
  await rig.recheck("ann");
  rig.publish("team", "1");
  expect([ann.seen, bob.seen, rig.questions.length]).toEqual([[], ["1"], 1]);
  await rig.answerAll();
  expect([ann.seen, refusals(ann)]).toEqual([["1"], []]);

  await rig.recheck(null);
  rig.publish("team", "2");
  rig.publish("open.a", "3");
  await rig.answerAll(({ sub }) => sub === "bob");
  expect([ann.seen, bob.seen, refusals(ann)]).toEqual([["1", "3"], ["1", "2"], ["team FORBIDDEN"]]);
});

test("rechecks that never stop do not keep the stream from a client", async () => {
  const rig = startRuled();
  const ann = await rig.member("ann");
  await rig.recheck("ann");
  for (const payload of ["1", "2", "3"]) {
    rig.publish("team", payload);
    await rig.recheck("ann");
    rig.questions.pop().answer({ allowed: [[true]] });
    await settle();
  }
  expect(ann.seen).toEqual(["1", "2"]);
});

test("withheld frames count as unread, so they are bounded like any others", async () => {
  const rig = startRuled({ HERALD_MAX_BUFFERED_BYTES: 1024 });
  const [ann, bob] = [await rig.member("ann"), await rig.member("bob")];
  await rig.recheck("ann");
  for (const _ of range(1, 3)) rig.publish("team", "x".repeat(600));
  expect([ann.closedWith, ann.seen, bob.seen.length]).toEqual([CloseCode.slow, [], 3]);
  expect(rig.gateway.stats().bufferedBytes).toBe(0);
});

test("a source that stops carrying rechecks ends what rules allowed, and nothing else", async () => {
  const rig = startRuled();
  const ann = await rig.member("ann", ["team", "open.a"]);
  rig.gateway.refuse("herald.recheck", "FORBIDDEN");
  for (const channel of ["team", "open.a"]) rig.publish(channel, channel);
  expect([refusals(ann), ann.seen]).toEqual([["team FORBIDDEN"], ["open.a"]]);
});

test("claims give their room to granted topics, but not once a rule needs them", async () => {
  const rig = startRuled();
  const names = (prefix) => range(100, 199).map((n) => `${prefix}.${n}.${"x".repeat(200)}`);
  const claims = { sub: "ann", profile: "p".repeat(5000) };
  const [plain, granted, ruled] = [rig.open(), await rig.signedIn(claims), await rig.signedIn(claims)];
  for (const socket of [plain, granted]) await socket.say({ type: "subscribe", topics: names("open") });
  await ruled.say({ type: "subscribe", topics: names("team") });
  await rig.answerAll();
  await rig.answerAll();
  await granted.say({ type: "subscribe", topics: ["t"] });
  await ruled.say({ type: "subscribe", topics: names("open").slice(0, 1) });
  expect([plain, granted, ruled].map((socket) => socket.of("subscribed")[0].topics.length)).toEqual([
    72, 72, 48,
  ]);
  expect(granted.of("refused").at(-1)).toMatchObject({
    message: expect.stringContaining("claims do not fit"),
  });
  expect(ruled.of("refused").at(-1)).toMatchObject({ code: "LIMIT_EXCEEDED" });
  for (const { saved } of [granted, ruled]) expect(saved.length).toBeLessThanOrEqual(MAX_STATE_BYTES);

  // A full socket keeps its topics through a slightly longer token, and still fits an attachment.
  vi.useFakeTimers({ toFake: ["setTimeout"] });
  onTestFinished(() => void vi.useRealTimers());
  const before = ruled.of("refused").length;
  const refreshing = ruled.say({ type: "auth", token: token({ ...claims, more: "m".repeat(450) }) });
  while (!rig.questions.length) await new Promise(setImmediate);
  expect(ruled.saved.length).toBeLessThan(16_384 - 100);
  await rig.answerAll();
  await refreshing;
  expect(ruled.of("refused")).toHaveLength(before);
});

describe("waking", () => {
  const wake = (env, state, sockets) => {
    const rig = startRuled(env, JSON.parse(JSON.stringify(state)));
    const woken = sockets.map(({ saved }) => Object.assign(new FakeSocket(), { saved }));
    rig.gateway.adopt(woken.map((socket) => new Session(socket, JSON.parse(socket.saved))));
    return { rig, woken };
  };

  test.for([
    [{}, [undefined, undefined]],
    [{ HERALD_MAX_SOCKETS: 5 }, [undefined, undefined]],
    [{ HERALD_JWT_SECRET: "another-secret-of-more-than-32-bytes" }, [undefined, CloseCode.restart]],
    [{ HERALD_JWT_GRANTS: "user.{sub}" }, [undefined, CloseCode.restart]],
    [{ HERALD_JWT_ISSUER: "us" }, [undefined, CloseCode.restart]],
    [{ HERALD_ALLOWED_ORIGINS: "https://app.test" }, [CloseCode.restart, CloseCode.restart]],
  ])("with the change %o, an anonymous and a signed-in client are closed with %o", async ([env, codes]) => {
    const state = newGatewayState();
    const rig = startRuled({}, state);
    const sockets = [...(await rig.subscribed("channel=open.a")), await rig.member("ann")];
    expect(wake(env, state, sockets).woken.map(({ closedWith }) => closedWith)).toEqual(codes);
  });

  test("the first release's sessions go on, without a channel that is no longer public", () => {
    const saved = JSON.stringify({
      topics: ["open.a", "open.b", "mine"],
      waiting: [],
      grants: ["mine"],
      expiresAt: 9e15,
      neglect: false,
    });
    const { rig, woken } = wake({ HERALD_PUBLIC_CHANNELS: "open.b" }, newGatewayState(), [{ saved }]);
    for (const channel of ["open.a", "open.b", "mine"]) rig.publish(channel, channel);
    expect([refusals(woken[0]), woken[0].seen]).toEqual([["open.a FORBIDDEN"], ["open.b", "mine"]]);
  });
});
