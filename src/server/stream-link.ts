// Makes a stream of server-sent events a session of the gateway in the same process.
import type { GatewayCore } from "../gateway/core.ts";
import { type EventStream, STREAM_QUERY } from "../gateway/http/event-stream.ts";
import { PING } from "../protocol/client-frames.ts";

export function linkStream(core: GatewayCore, stream: EventStream): void {
  const socket = {
    pingedAt: 0,
    get bufferedBytes() {
      return stream.body.unreadBytes;
    },
    send: (text: string) => stream.receive(text),
    close: (code?: number, reason?: string) => stream.linkClosed(code, reason),
  };
  const session = core.open(socket, new URLSearchParams(STREAM_QUERY));
  // The gateway hears the stream a moment later, as over a socket, so that it is never entered while it is sending.
  stream.start({
    send(text) {
      if (text === PING) socket.pingedAt = Date.now();
      else queueMicrotask(() => void core.receive(session, text));
    },
    close: () => queueMicrotask(() => core.sessions.close(session)),
  });
}
