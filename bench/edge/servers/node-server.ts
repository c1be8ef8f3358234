// What the contenders that are one Node process have in common.
import { once } from "node:events";
import type { Server } from "node:http";
import type { AddressInfo } from "node:net";

export type NodeServer = {
  /** Resolves with the URL for clients. */
  start(databaseUrl: string, channel: string): Promise<string>;
  heldBytes(): number;
};

export async function listenOnLoopback(http: Server): Promise<string> {
  await once(http.listen(0, "127.0.0.1"), "listening");
  return `ws://127.0.0.1:${(http.address() as AddressInfo).port}`;
}

/** The heap and the buffers that are in use after a full collection. */
export function heldBytes(): number {
  globalThis.gc?.();
  const { heapUsed, external } = process.memoryUsage();
  return heapUsed + external;
}
