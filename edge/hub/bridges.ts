// The bridges' sockets: lets one in at a time, fences a stale one, and notices one that has gone silent.
import { BRIDGE_VERSION, FENCED, type Hello } from "../../src/protocol/bridge-frames.ts";
import { CloseCode } from "../../src/protocol/client-frames.ts";
import { parseBridgeFrame } from "../../src/protocol/parse.ts";
import { closeSocket, isOpen, pingedAt, sendText } from "../sockets.ts";
import type { HubCore, Source } from "./core.ts";

export const BRIDGE_TAG = "bridge";

/** Only the attached bridge's socket has one. */
interface Attachment {
  readonly hello: Hello;
  readonly at: number;
}

/** The allow-list is only for show, and must leave the attachment under its 16 KiB. */
const SHOWN_ALLOWED_CHARS = 6000;

export class Bridges {
  readonly #state: DurableObjectState;
  readonly #core: () => HubCore;
  #socket: WebSocket | undefined;
  #heardAt = 0;

  constructor(state: DurableObjectState, core: () => HubCore) {
    this.#state = state;
    this.#core = core;
  }

  /** The bridge that was attached when the Hub went to sleep. */
  restore(): Source | undefined {
    for (const socket of this.#state.getWebSockets(BRIDGE_TAG)) {
      const attachment = socket.deserializeAttachment() as Attachment | null;
      if (attachment && isOpen(socket)) return this.#adopt(socket, attachment);
    }
    return undefined;
  }

  receive(socket: WebSocket, data: unknown): void {
    const frame = parseBridgeFrame(data);
    if (typeof frame === "string") this.#close(socket, CloseCode.malformed, frame);
    else if (frame.type === "hello") this.#greet(socket, frame);
    else if (socket === this.#socket) {
      this.#heardAt = Date.now();
      this.#core().receive(frame);
    } else this.#close(socket, FENCED, "This bridge is not the attached one.");
  }

  closed(socket: WebSocket): void {
    // A close that wakes the Hub finds the bridge already gone, and the Gateways not yet told.
    const unseen = !this.#socket && !!socket.deserializeAttachment();
    this.#close(socket, 1000, "");
    if (unseen) this.#core().gateways.announce();
  }

  sweep(): void {
    const socket = this.#socket;
    const silenceMs = this.#core().source?.hello.silenceMs ?? 0;
    if (socket && Date.now() - Math.max(this.#heardAt, pingedAt(this.#state, socket)) > silenceMs) {
      this.#close(socket, CloseCode.idle, "The bridge was silent for too long.");
    }
  }

  #greet(socket: WebSocket, greeting: Hello): void {
    const { version, session, sent, term, durable, allowed, silenceMs, answers } = greeting;
    if (version !== BRIDGE_VERSION) {
      const reason = `The Worker speaks bridge protocol ${BRIDGE_VERSION}. Run the same pgherald on both.`;
      this.#close(socket, CloseCode.unsupportedVersion, reason);
      return;
    }
    this.sweep();
    const core = this.#core();
    // Only a live bridge fences. A stored term would lock everyone out after a clock was set back.
    if (term < (core.source?.hello.term ?? 0)) {
      this.#close(socket, FENCED, "A bridge that was elected later is attached.");
      return;
    }
    if (this.#socket && this.#socket !== socket) {
      this.#socket.serializeAttachment(null);
      closeSocket(this.#socket, FENCED, "Another bridge has taken over.");
    }
    let chars = 0;
    const shown = allowed.filter((entry) => {
      chars += entry.length + 2;
      return chars <= SHOWN_ALLOWED_CHARS;
    });
    const hello: Hello = {
      type: "hello",
      version,
      session,
      sent,
      term,
      durable,
      allowed: shown,
      silenceMs,
      answers,
    };
    const attachment: Attachment = { hello, at: Date.now() };
    socket.serializeAttachment(attachment);
    core.attach(this.#adopt(socket, attachment));
  }

  #adopt(socket: WebSocket, { hello, at }: Attachment): Source {
    this.#socket = socket;
    this.#heardAt = at;
    return {
      hello,
      send: (frame) => sendText(socket, JSON.stringify(frame)),
      close: (code, reason) => this.#close(socket, code, reason),
    };
  }

  #close(socket: WebSocket, code: number, reason: string): void {
    closeSocket(socket, code, reason);
    if (socket !== this.#socket) return;
    this.#socket = undefined;
    this.#core().detach();
  }
}
