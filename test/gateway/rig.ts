// The portable gateway between fake sockets and a fake upstream, which do nothing until a test says so.
import { GatewayCore } from "../../src/gateway/core.ts";
import { readGatewaySettings } from "../../src/gateway/settings.ts";
import { settingsReader } from "../../src/gateway/settings-reader.ts";
import { parseServerFrame } from "../../src/protocol/packed.ts";

/** Lets every promise that is not waiting for a timer or for the test settle. */
export async function settle() {
  for (let turn = 0; turn < 30; turn++) await undefined;
}

/** What is sent counts as unread while `stalled` is set. */
export class FakeSocket {
  bufferedBytes = 0;
  pingedAt = 0;
  stalled = false;
  texts = [];
  closedWith;
  saved;

  send(text) {
    if (this.closedWith) return;
    this.texts.push(text);
    if (this.stalled) this.bufferedBytes += text.length;
  }

  close(code) {
    this.closedWith ??= code;
  }

  save(state) {
    this.saved = JSON.stringify(state);
  }

  get frames() {
    return this.texts.map(parseServerFrame);
  }

  of(type) {
    return this.frames.filter((frame) => frame.type === type);
  }

  /** Each message's payload and each gap's reason, in order. */
  get seen() {
    return this.of("events").flatMap(({ events }) => events.map((event) => event.payload ?? event.reason));
  }
}

/** `env` holds `HERALD_*` settings, and `host` replaces parts of the host. `state` is an earlier gateway's. */
export function startGateway(env = {}, host = {}, state = undefined) {
  const calls = [];
  const questions = [];
  let seq = 0;
  const gateway = new GatewayCore(
    {
      settings: readGatewaySettings(settingsReader({ HERALD_PUBLIC_CHANNELS: "open.>", ...env })),
      upstream: {
        follow: (topics) => calls.push(["follow", ...topics]),
        drop: (topics) => calls.push(["drop", ...topics]),
        ask: (question) => new Promise((answer) => questions.push({ question, answer })),
      },
      verifyToken: async (token) => JSON.parse(token),
      ...host,
    },
    state,
  );
  const confirm = async () => {
    await settle();
    gateway.confirmFollow(`log.${seq}`, true);
    await settle();
  };
  const open = (query = "") => {
    const socket = new FakeSocket();
    const session = gateway.open(socket, new URLSearchParams(query));
    const say = async (frame) => {
      await gateway.receive(session, typeof frame === "string" ? frame : JSON.stringify(frame));
      await settle();
    };
    return Object.assign(socket, { session, say });
  };
  return {
    gateway,
    calls,
    questions,
    open,
    confirm,
    /** Opens `count` sockets that subscribe by their URL, and confirms their subscriptions. */
    async subscribed(query, count = 1) {
      const sockets = Array.from({ length: count }, () => open(query));
      await confirm();
      return sockets;
    },
    publish(channel, payload) {
      const cursor = `log.${++seq}`;
      gateway.deliver([{ type: "message", channel, payload, cursor }], cursor);
    },
  };
}
