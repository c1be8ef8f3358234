// Random histories of grants, rules, refreshes, rechecks, gaps, reconnects and hibernation, held against the rights.
import { afterAll, beforeAll, expect, test, vi } from "vitest";
import { covers, parseTopic, topicKey } from "../../../src/core/topics.ts";
import { parseServerFrame } from "../../../src/protocol/packed.ts";
import { FakeSocket, settle } from "../rig.ts";
import { seqOf, sha256, World } from "./access-world.ts";

const SEEDS = Number(process.env.ACCESS_SEEDS ?? 150);
const STEPS = 250;
const USERS = ["ann", "bob"];
const CHANNELS = ["open", "user.ann", "team.1.a", "team.1.b", "team.2.a"];
const TOPICS = [...CHANNELS, { pattern: "team.1.*" }, { pattern: ">" }, "herald.recheck"];
const GRANTS = [[], [], [], [], ["team.2.a"], ["team.1.*"], [">", "herald.recheck"]];

beforeAll(() => {
  vi.useFakeTimers();
  // The real one finishes on another thread, at a time that no seed decides.
  vi.spyOn(crypto.subtle, "digest").mockImplementation(async (_, data) => sha256(data));
});
afterAll(() => {
  vi.useRealTimers();
  vi.restoreAllMocks();
});

/** A client's socket, which checks each frame as it is sent. */
class Watcher extends FakeSocket {
  /** By topic: when it was asked for and, once subscribed, the place up to which every message has come. */
  wants = new Map();
  /** Each token that it has had, and from when. */
  tokens = [];
  requests = new Map();
  cursor = "log.0";

  constructor(world, tally, query) {
    super();
    Object.assign(this, { world, tally });
    this.session = world.gateway.open(this, new URLSearchParams(query));
    this.tokens.push({ token: null, at: world.now });
  }

  say(frame) {
    const id = this.requests.size + 1;
    this.requests.set(id, { ...frame, open: true, tokens: this.tokens.length - 1 });
    void this.world.gateway.receive(this.session, JSON.stringify({ ...frame, id }));
  }

  isBusy(type) {
    return [...this.requests.values()].some((request) => request.open && request.type === type);
  }

  signIn(token) {
    this.tokens.push({ token, at: this.world.now });
    this.say({ type: "auth", token: token && JSON.stringify(token) });
  }

  subscribe(topics) {
    const fresh = topics.filter((topic) => !this.wants.has(topicKey(topic)));
    const id = this.requests.size + 1;
    const since = { at: this.world.now, tokens: this.tokens.length - 1 };
    for (const topic of fresh) this.wants.set(topicKey(topic), { topic, id, since });
    this.say({ type: "subscribe", topics: fresh });
  }

  hasRight(token, topic, members) {
    if (topic === "open") return true;
    if (!token || topic === "herald.recheck") return false;
    const grants = [...token.channels.map(parseTopic), `user.${token.claims.sub}`];
    return (
      grants.some((grant) => covers(grant, topic)) || this.world.ruleAllows(token.claims.sub, topic, members)
    );
  }

  /** A message may be sent only to one who has had the right to it at some time since it was committed. */
  checkDelivery({ channel, cursor }, tokens) {
    const since = this.world.history.slice(this.world.log[seqOf(cursor) - 1].at);
    const allowed = tokens.some(({ token }) =>
      since.some((members) => this.hasRight(token, channel, members)),
    );
    if (!allowed) throw new Error(`${cursor} on ${channel} was sent without a right`);
    this.tally.delivered++;
  }

  /** A topic may be refused only to one who has lacked the right at some time since asking. */
  checkRefusal({ topic, since }) {
    const lacked = this.tokens
      .slice(since.tokens)
      .some(
        ({ token }) =>
          token?.expiresAt <= Date.now() ||
          this.world.history.slice(since.at).some((members) => !this.hasRight(token, topic, members)),
      );
    if (!lacked) throw new Error(`${topicKey(topic)} was refused to one with the right`);
  }

  checkStream({ events, cursor }) {
    const { token } = this.tokens.at(-1);
    for (const event of events) {
      if (event.type === "message") this.checkDelivery(event, this.tokens.slice(-1));
      if (event.type === "message" && event.channel !== "open" && token.expiresAt <= Date.now())
        throw new Error("a private message was sent after the token's expiry");
      for (const want of this.wants.values()) {
        if (want.through === undefined || (event.type === "message" && !covers(want.topic, event.channel)))
          continue;
        if (event.type === "message") this.checkComplete(want, seqOf(event.cursor) - 1);
        want.through = seqOf(event.cursor);
      }
    }
    if (!cursor) return;
    this.cursor = cursor;
    for (const want of this.wants.values())
      if (want.through !== undefined) this.checkComplete(want, seqOf(cursor));
  }

  checkComplete({ topic, through }, upTo) {
    if (through > upTo) throw new Error(`the stream went back from ${through} to ${upTo}`);
    const [missed] = this.world.between(through, upTo, [topic]);
    if (missed) throw new Error(`${missed.cursor} on ${missed.channel} was withheld from one with the right`);
  }

  checkPage({ events, cursor }, { topics, after, tokens }) {
    const messages = events.filter(({ type }) => type === "message");
    for (const message of messages) this.checkDelivery(message, this.tokens.slice(tokens));
    const lost = events.flatMap((event) => event.topics ?? []).map(topicKey);
    const read = topics.filter((topic) => !lost.includes(topicKey(topic)));
    const expected = this.world.between(seqOf(after), seqOf(cursor), read);
    expect(messages.map(({ payload }) => payload)).toEqual(expected.map(({ payload }) => payload));
    for (const key of lost)
      if (this.wants.get(key)?.id === this.resumedBy) throw new Error(`${key} was not replayed`);
    this.tally.replayed += messages.length;
  }

  send(text) {
    if (this.closedWith) return;
    try {
      this.#take(parseServerFrame(text));
    } catch (error) {
      this.tally.error ??= error;
    }
  }

  #take(frame) {
    const request = this.requests.get(frame.id);
    if (request) request.open = false;
    if (frame.type === "events") this.checkStream(frame);
    if (frame.type === "page") this.checkPage(frame, request);
    for (const key of frame.type === "subscribed" ? frame.topics.map(topicKey) : []) {
      const want = this.wants.get(key);
      if (want?.id === frame.id) want.through = seqOf(frame.cursor);
    }
    const refused = frame.type === "refused" && this.wants.get(topicKey(frame.topic));
    if (!refused) return;
    this.checkRefusal(refused);
    this.wants.delete(topicKey(frame.topic));
    if (refused.through !== undefined) this.tally.revoked++;
  }
}

async function runHistory(seed, tally) {
  let state = seed * 2654435761;
  const below = (bound) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return Math.floor((state / 2 ** 32) * bound);
  };
  const pick = (list) => list[below(list.length)];
  const world = new World({ HERALD_MAX_FRAMES_PER_SECOND: 10_000 });
  const newToken = () => ({
    channels: pick(GRANTS),
    expiresAt: Date.now() + pick([3_000, 600_000, 600_000, 600_000]),
    claims: { sub: pick(USERS) },
  });
  const connect = (before) => {
    const client = new Watcher(world, tally, pick(["", "packed=1"]));
    client.signIn(newToken());
    const topics = [...(before?.wants.values() ?? [])].map(({ topic }) => topic);
    client.subscribe(topics);
    client.resumedBy = client.requests.size;
    if (topics.length) client.say({ type: "read", topics, after: before.cursor });
    return client;
  };
  for (const user of USERS) for (const team of [1, 2]) world.setMember(user, team, true);
  const clients = [connect(), connect(), connect()];
  /** A client waits for the reply to a token before it sends more, as the real one does when it connects. */
  const withClient = (act) => () => {
    const client = pick(clients);
    if (!client.closedWith && !client.isBusy("auth")) act(client);
  };
  const withQuestion = (act) => () => world.questions.length && act(pick(world.questions));
  const actions = [
    [12, () => world.publish(pick(CHANNELS))],
    [8, () => world.stream(1 + below(6))],
    [1, () => below(3) || world.stream(1 + below(6), true)],
    [8, () => world.confirmFollow()],
    [8, withQuestion((asked) => world.evaluate(asked, () => below(8) > 0))],
    [9, withQuestion((asked) => world.answer(asked))],
    [
      1,
      withQuestion(
        (asked) => asked.question.checks && world.answer(Object.assign(asked, { answer: { failed: true } })),
      ),
    ],
    [5, () => world.setMember(pick(USERS), 1 + below(2), true)],
    [2, () => world.recheck(pick([...USERS, null]))],
    [
      3,
      () => {
        const user = pick(USERS);
        world.setMember(user, 1 + below(2), false);
        world.recheck(pick([user, user, null]));
      },
    ],
    [8, withClient((client) => client.subscribe([...new Set([pick(TOPICS), pick(TOPICS)])]))],
    [
      1,
      withClient((client) => {
        const topic = pick(TOPICS);
        client.wants.delete(topicKey(topic));
        client.say({ type: "unsubscribe", topics: [topic] });
      }),
    ],
    [2, withClient((client) => client.signIn(below(8) ? newToken() : null))],
    [2, () => vi.advanceTimersByTime(below(600))],
    [
      3,
      () => {
        const index = Math.max(
          clients.findIndex(({ closedWith }) => closedWith),
          below(4) ? -1 : below(3),
        );
        if (index < 0) return;
        world.gateway.sessions.close(clients[index].session, 1000);
        clients[index] = connect(clients[index]);
      },
    ],
    [
      2,
      () => {
        const open = clients.filter(({ closedWith }) => !closedWith);
        // A Gateway stays awake while it owes a reply that it has not stored.
        if (open.some((client) => client.isBusy("auth") || client.isBusy("read"))) return;
        world.hibernate(open);
        tally.hibernations++;
      },
    ],
  ].flatMap(([weight, act]) => Array(weight).fill(act));

  const drain = async () => {
    for (let turn = 0; turn < 3; turn++) await settle();
  };
  await drain();
  for (let step = 0; step < STEPS && !tally.error; step++) {
    pick(actions)();
    await drain();
  }
  for (let quiet = 0; quiet < 3 && !tally.error; ) {
    quiet = world.questions.length || world.isFollowing ? 0 : quiet + 1;
    world.stream();
    world.confirmFollow();
    for (const asked of [...world.questions]) world.answer(asked);
    vi.advanceTimersByTime(5_000);
    await drain();
  }
  if (tally.error) throw tally.error;

  world.gateway.closeDeadSessions();
  for (const client of clients.filter(({ closedWith }) => !closedWith)) {
    expect([...client.requests.values()].filter(({ open }) => open)).toEqual([]);
    for (const want of client.wants.values()) {
      expect([want.topic, client.hasRight(client.tokens.at(-1).token, want.topic)]).toEqual([
        want.topic,
        true,
      ]);
      expect(want.through).toBeTypeOf("number");
      client.checkComplete(want, world.log.length);
    }
  }
}

test("no message is delivered without a right, and none is withheld with one", async () => {
  const tally = { delivered: 0, replayed: 0, revoked: 0, hibernations: 0 };
  for (let seed = 1; seed <= SEEDS; seed++) {
    await runHistory(seed, tally).catch((cause) => {
      throw new Error(`seed ${seed}: ${cause.message}`, { cause });
    });
    vi.clearAllTimers();
  }
  // The histories must really have reached each kind of event.
  for (const count of Object.values(tally)) expect(count).toBeGreaterThan(SEEDS);
});
