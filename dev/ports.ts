// Finds free ports on loopback.
import { randomInt } from "node:crypto";
import { createServer } from "node:net";

function isFree(port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const server = createServer().once("error", () => resolve(false));
    server.listen(port, "127.0.0.1", () => server.close(() => resolve(true)));
  });
}

/**
 * Gives `preferred` if it is free, else another. That one is below the range of outgoing connections, so none
 * of those takes it while its server restarts.
 */
export async function freePort(preferred?: number): Promise<number> {
  let port = preferred ?? randomInt(12_000, 32_000);
  while (!(await isFree(port))) port = randomInt(12_000, 32_000);
  return port;
}
