// Connects to a Worker as one of its clients.
import type { Client, ClientOptions } from "../../client.ts";
import { findSetting } from "../input/settings.ts";

/** Without a `token`, it uses HERALD_TOKEN if that is set. */
export async function connectToEdge(
  edge: URL,
  token: string | undefined,
  options: ClientOptions,
): Promise<Client> {
  // Node 20 has no WebSocket of its own.
  const [{ connect }, { WebSocket }] = await Promise.all([import("../../client.ts"), import("ws")]);
  return connect(new URL("ws", edge), {
    ...options,
    token: token?.trim().replace(/^Bearer +/i, "") ?? findSetting("HERALD_TOKEN")?.value,
    WebSocket,
  });
}
