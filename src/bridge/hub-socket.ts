// One WebSocket from a relay to the Hub.
import WebSocket from "ws";
import { abortable, settlesWithin } from "../core/async/time.ts";
import { HeraldError } from "../core/errors.ts";
import type { Attempt, Pingable } from "../core/feed/supervisor.ts";
import { FENCED, type HubFrame } from "../protocol/bridge-frames.ts";
import { PING, PONG } from "../protocol/client-frames.ts";
import { type EdgeAddress, refusal, unreachable } from "./edge-address.ts";
import type { Relay, Send } from "./relay.ts";

const GOODBYE_MS = 1_000;

/** Whether the Hub turned this bridge away for one that was elected later. */
export const isFenced = (error: unknown): boolean => (error as Error | undefined)?.cause === FENCED;

/** Resolves once the Hub has welcomed the relay. `heard` runs after each frame that the relay has taken. */
export async function openHubSocket(
  address: EdgeAddress,
  relay: Relay,
  attempt: Attempt,
  heard: (frame: HubFrame) => void,
): Promise<Pingable> {
  const { signal, lose } = attempt;
  const socket = new WebSocket(address.url.href.replace(/^http/, "ws"), {
    headers: address.headers,
    perMessageDeflate: false,
  });
  const closed = new Promise((resolve) => socket.once("close", resolve));
  const send: Send = (frame) => socket.send(JSON.stringify(frame));
  let pong: (() => void) | undefined;

  signal.addEventListener("abort", () => relay.detach());
  socket.on("unexpected-response", (_, { statusCode }) => lose(refusal(address, statusCode)));
  socket.on("error", (error) => lose(unreachable(address, error)));
  socket.on("close", (code, reason) => {
    const message = `The edge closed the bridge's socket (${`${code} ${reason}`.trim()}).`;
    lose(new HeraldError("CONNECTION_FAILED", message, { cause: code }));
  });
  socket.on("open", () => socket.send(JSON.stringify(relay.hello)));
  const welcomed = new Promise<void>((resolve) => {
    socket.on("message", (data) => {
      if (signal.aborted) return;
      attempt.heard = true;
      const text = String(data);
      if (text === PONG) return pong?.();
      try {
        const frame = JSON.parse(text) as HubFrame;
        relay.receive(frame, send);
        heard(frame);
        resolve();
      } catch (error) {
        lose(error);
      }
    });
  });
  await abortable(welcomed, signal).catch((error: unknown) => {
    socket.terminate();
    throw error;
  });

  return {
    ping: () =>
      new Promise((resolve) => {
        pong = resolve;
        socket.send(PING);
      }),
    async close() {
      socket.close(1000);
      await settlesWithin(closed, GOODBYE_MS);
      socket.terminate();
    },
  };
}
