// A TCP proxy on loopback that can cut, refuse and freeze the connections through it.
import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";

export interface FaultProxy {
  readonly port: number;
  /** The URL that it was started for, with the proxy's port. */
  readonly url: string;
  /** How many connections are open, and how many have ever been tried. */
  readonly open: number;
  readonly attempts: number;
  /** Closes every connection. */
  cut(): void;
  /** Cuts, and closes each new connection at once, until `restore`. */
  refuse(): void;
  /** Makes the open connections silent both ways without closing them, as a NAT does. New ones work. */
  freeze(): void;
  /** Takes new connections again, and lets frozen ones go on. */
  restore(): void;
  /** Cuts, and sends new connections to another port, as after a failover. */
  redirect(targetPort: number): void;
  close(): Promise<void>;
}

/** Starts a proxy in front of the port in `targetUrl`, on loopback. */
export async function startProxy(targetUrl: string): Promise<FaultProxy> {
  let targetPort = Number(new URL(targetUrl).port);
  const pairs = new Set<{ ends: [Socket, Socket]; frozen: boolean }>();
  let refusing = false;
  let attempts = 0;

  const join = ([near, far]: [Socket, Socket]): void => void near.pipe(far).pipe(near);
  const server = createServer({ noDelay: true }, (near) => {
    attempts++;
    if (refusing) return void near.destroy();
    const far = connect({ port: targetPort, host: "127.0.0.1", noDelay: true });
    const pair = { ends: [near, far] as [Socket, Socket], frozen: false };
    pairs.add(pair);
    for (const [end, other] of [pair.ends, [far, near]] as const) {
      end.on("error", () => {});
      end.on("close", () => {
        if (!pair.frozen) other.destroySoon();
        if (other.destroyed) pairs.delete(pair);
      });
    }
    join(pair.ends);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = server.address() as AddressInfo;

  const cut = (): void => {
    for (const { ends } of pairs) for (const end of ends) end.destroy();
    pairs.clear();
  };
  return {
    port,
    url: Object.assign(new URL(targetUrl), { port: String(port) }).href,
    get open() {
      return pairs.size;
    },
    get attempts() {
      return attempts;
    },
    cut,
    refuse() {
      refusing = true;
      cut();
    },
    freeze() {
      for (const pair of pairs) {
        pair.frozen = true;
        for (const end of pair.ends) end.unpipe().pause();
      }
    },
    restore() {
      refusing = false;
      for (const pair of pairs) {
        if (!pair.frozen) continue;
        pair.frozen = false;
        if (pair.ends.some((end) => end.destroyed)) for (const end of pair.ends) end.destroy();
        else join(pair.ends);
      }
    },
    redirect(to) {
      targetPort = to;
      cut();
    },
    async close() {
      cut();
      await once(server.close(), "close");
    },
  };
}
