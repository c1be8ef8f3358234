// Opens the ports of the commands that serve HTTP.
import { once } from "node:events";
import type { Server } from "node:http";
import type { AddressInfo } from "node:net";
import { messageOf } from "../../core/errors.ts";
import { Failure } from "../failure.ts";

/** Resolves with the server's URL. A failure says what was to be served, and which `flags` choose another address. */
export async function listenOn(
  server: Server,
  host: string,
  port: number,
  what: string,
  flags: string,
): Promise<string> {
  await once(server.listen(port, host), "listening").catch((error: unknown) => {
    throw new Failure(`Cannot serve ${what}: ${messageOf(error)}. Choose another ${flags}.`);
  });
  return `http://${host.includes(":") ? `[${host}]` : host}:${(server.address() as AddressInfo).port}`;
}
