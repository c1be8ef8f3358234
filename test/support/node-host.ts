// Runs the gateway on a Node server in this process, on loopback, with the controls that a local Worker has.
import { once } from "node:events";
import { createServer } from "node:http";
import type { Socket } from "node:net";
import { freePort } from "../../dev/ports.ts";
import { startGateway } from "../../src/server/gateway.ts";
import type { Gateway, HostOptions } from "../../src/server/options.ts";
import { readServerSettings } from "../../src/server/settings.ts";

export interface NodeHostOptions extends HostOptions {
  /** Settings by the Worker's names. */
  vars?: Record<string, string>;
}

export interface NodeHost {
  readonly port: number;
  readonly url: string;
  readonly wsUrl: string;
  readonly gateway: Gateway;
  /** Drops every socket with no warning, and forgets all that it held in memory. */
  kill(): Promise<void>;
  /** Kills it if it runs, and starts it on the same port. `vars` changes settings. */
  restart(options?: { vars?: Record<string, string> }): Promise<void>;
  destroy(): Promise<void>;
}

/** Resolves once it takes connections. Call `destroy` when done. */
export async function startNodeHost(databaseUrl: string, options: NodeHostOptions = {}): Promise<NodeHost> {
  const vars = { ...options.vars };
  const port = await freePort();
  let gateway: Gateway;
  let kill = async (): Promise<void> => {};

  const start = async (): Promise<void> => {
    const quick = { minBackoffMs: 20, maxBackoffMs: 200, probe: false, onError() {} };
    gateway = await startGateway(databaseUrl, readServerSettings(vars), { ...quick, ...options });
    const sockets = new Set<Socket>();
    const server = createServer(gateway.middleware).on("connection", (socket) => sockets.add(socket));
    gateway.attach(server);
    await once(server.listen(port, "127.0.0.1"), "listening");
    kill = () => {
      server.close();
      for (const socket of sockets) socket.destroy();
      return gateway.close();
    };
  };

  await start();
  return {
    port,
    url: `http://127.0.0.1:${port}`,
    wsUrl: `ws://127.0.0.1:${port}/ws`,
    get gateway() {
      return gateway;
    },
    kill: () => kill(),
    async restart(change = {}) {
      await kill();
      Object.assign(vars, change.vars);
      await start();
    },
    destroy: () => kill(),
  };
}
