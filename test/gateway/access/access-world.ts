// A model of Postgres and of the way from it to a gateway, in which every step waits until a test takes it.
import { createHash } from "node:crypto";
import { covers, RECHECK_CHANNEL, topicKey } from "../../../src/core/topics.ts";
import { GatewayCore } from "../../../src/gateway/core.ts";
import { Session } from "../../../src/gateway/sessions/session.ts";
import { readGatewaySettings } from "../../../src/gateway/settings.ts";
import { settingsReader } from "../../../src/gateway/settings-reader.ts";
import { newGatewayState } from "../../../src/gateway/state.ts";

export const sha256 = (data) => createHash("sha256").update(data).digest();
export const seqOf = (cursor) => Number(cursor.split(".")[1]);

/** The rule lets a team's members hear `team.<id>.>`. A message's payload is its place in the log. */
export class World {
  log = [];
  members = new Set();
  /** The members when each entry was committed, and at each change. */
  history = [];
  questions = [];
  /** How much of the log the gateway has been sent. */
  sent = 0;
  #followed = new Map();
  #following;
  #state = newGatewayState();

  constructor(env = {}) {
    this.env = { HERALD_PUBLIC_CHANNELS: "open", HERALD_JWT_GRANTS: "user.{sub}", ...env };
    this.gateway = this.#start();
    this.#note();
  }

  #start() {
    this.#following = undefined;
    this.questions = [];
    const isCurrent = () => this.gateway === gateway;
    const gateway = new GatewayCore(
      {
        settings: readGatewaySettings(settingsReader(this.env)),
        verifyToken: async (token) => JSON.parse(token),
        upstream: {
          follow: (topics) => {
            if (isCurrent()) this.#following = topics;
          },
          drop: (topics) => {
            if (!isCurrent()) return;
            const keys = topics.map(topicKey);
            for (const key of keys) this.#followed.delete(key);
            this.#following &&= this.#following.filter((topic) => !keys.includes(topicKey(topic)));
          },
          ask: (question) => new Promise((reply) => isCurrent() && this.questions.push({ question, reply })),
        },
      },
      this.#state,
      `log.${this.sent}`,
    );
    return gateway;
  }

  /** Replaces the gateway by one that knows only what was stored. Each socket's `session` is replaced too. */
  hibernate(sockets) {
    this.#state = JSON.parse(JSON.stringify(this.#state));
    const retired = { bufferedBytes: 0, pingedAt: 0, send() {}, close() {} };
    for (const socket of sockets) {
      socket.session.socket = retired;
      socket.session = new Session(socket, JSON.parse(socket.saved));
    }
    this.gateway = this.#start();
    this.#followed = new Map();
    this.gateway.adopt(sockets.map(({ session }) => session));
    for (const topic of this.gateway.sessions.subscribedTopics) this.#followed.set(topicKey(topic), topic);
    this.#following = this.gateway.takeTopicsToFollow();
  }

  #note() {
    this.history.push(new Set(this.members));
  }

  /** An index into `history` for the present. */
  get now() {
    return this.history.length - 1;
  }

  publish(channel, payload = String(this.log.length + 1)) {
    this.#note();
    const cursor = `log.${this.log.length + 1}`;
    this.log.push({ entry: { type: "message", channel, payload, cursor }, at: this.now });
  }

  recheck(subject) {
    const digest = subject && `%#${sha256(subject).toString("base64url").slice(0, 21)}`;
    this.publish(RECHECK_CHANNEL, JSON.stringify(subject ? [digest] : null));
  }

  setMember(subject, team, isMember) {
    this.members[isMember ? "add" : "delete"](`${subject}/${team}`);
    this.#note();
  }

  ruleAllows(subject, topic, members = this.members) {
    return [1, 2].some(
      (team) => covers({ pattern: `team.${team}.>` }, topic) && members.has(`${subject}/${team}`),
    );
  }

  between(from, to, topics) {
    return this.log
      .slice(from, to)
      .map(({ entry }) => ({ ...entry }))
      .filter(({ channel }) => topics.some((topic) => covers(topic, channel)));
  }

  /** Sends the gateway the next `count` entries of the log, or a gap in their place. */
  stream(count = this.log.length, lost = false) {
    const from = this.sent;
    this.sent = Math.min(from + count, this.log.length);
    const cursor = `log.${this.sent}`;
    const entries = lost
      ? [{ type: "gap", reason: "reconnect", cursor }]
      : this.between(from, this.sent, [...this.#followed.values()]);
    this.gateway.deliver(entries, cursor);
  }

  get isFollowing() {
    return !!this.#following;
  }

  confirmFollow() {
    const topics = this.#following;
    if (!topics) return;
    this.#following = undefined;
    for (const topic of topics) this.#followed.set(topicKey(topic), topic);
    this.gateway.confirmFollow(`log.${this.sent}`, true);
  }

  /** Postgres works the answer out now. It may reach the gateway much later. */
  evaluate(asked, hasTime = () => true) {
    const { type, checks, topics, after } = asked.question;
    asked.answer ??=
      type === "allowed"
        ? {
            allowed: checks.map(({ claims, topics }) =>
              topics.map((topic) => (hasTime() ? this.ruleAllows(claims.sub, topic) : null)),
            ),
          }
        : {
            page: {
              entries: this.between(seqOf(after), undefined, topics),
              cursor: `log.${this.log.length}`,
              more: false,
            },
          };
  }

  answer(asked) {
    this.evaluate(asked);
    this.questions.splice(this.questions.indexOf(asked), 1);
    asked.reply(asked.answer);
  }
}
