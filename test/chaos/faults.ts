// Every kind of fault: what it strikes, and how that is put right.
import { sleep } from "../../src/core/time.ts";
import type { FaultProxy } from "../support/proxy.ts";
import type { BridgeProcess } from "./bridge-process.ts";
import type { Subscriber } from "./listeners.ts";
import type { Layout, Link, System } from "./system.ts";
import { withClient } from "./writers.ts";

export interface Strike {
  /** Two faults on one target take turns. */
  readonly target: string;
  /** Does the damage, and resolves when it has been undone. The system must then recover by itself. */
  run(holdMs: number): Promise<void>;
}

type Aim = (system: System, pick: number) => Strike;

const choose = <Item>(items: readonly Item[], pick: number): Item => items[pick % items.length] as Item;

/** The place of a bridge: three times in four the leader's, as that is the one that carries messages. */
function chooseBridge({ bridges: [first, second] }: System, pick: number): number {
  const leader = Number(second?.ledAt) > Number(first?.ledAt) ? 1 : 0;
  return pick % 4 === 0 ? 1 - leader : leader;
}

/** A strike that does `damage`, waits, and does `mend`. */
const held = (target: string, damage: () => unknown, mend: () => unknown): Strike => ({
  target,
  async run(holdMs) {
    await damage();
    await sleep(holdMs);
    await mend();
  },
});

function onLink(link: Link, damage: (proxy: FaultProxy) => void): Aim {
  return (system, pick) => {
    const proxies = system.links.get(link) ?? [];
    const place = link.startsWith("bridge") ? chooseBridge(system, pick) : pick % proxies.length;
    const proxy = choose(proxies, place);
    return held(`${link} ${place}`, () => damage(proxy), proxy.restore);
  };
}

function onBridge(damage: (bridge: BridgeProcess) => unknown, mend: (bridge: BridgeProcess) => void): Aim {
  return (system, pick) => {
    const place = chooseBridge(system, pick);
    const bridge = choose(system.bridges, place);
    return held(
      `bridge ${place}`,
      () => damage(bridge),
      () => mend(bridge),
    );
  };
}

/** It does not wait to be listening again, as that may take the end of another fault. */
const away = (subscriber: Subscriber, since: () => string | undefined): Strike =>
  held(
    subscriber.name,
    () => subscriber.close(),
    () => void subscriber.open(since()),
  );

/** Ends every other backend, or a half of them. */
const terminateBackends: Aim = ({ cluster }, pick) => ({
  target: "postgres",
  async run() {
    await withClient(cluster.url, (client) =>
      client.query(
        `select pg_terminate_backend(pid) from pg_stat_activity
         where backend_type = 'client backend' and pid <> pg_backend_pid() and ($1 = 2 or pid % 2 = $1)`,
        [pick % 3],
      ),
    );
  },
});

const linkFaults = (...links: Link[]): Record<string, Aim> =>
  Object.fromEntries(
    links.flatMap((link) => [
      [`cut ${link}`, onLink(link, (proxy) => proxy.refuse())],
      [`freeze ${link}`, onLink(link, (proxy) => proxy.freeze())],
    ]),
  );

const BRIDGE_FAULTS: Record<string, Aim> = {
  ...linkFaults("bridge-postgres", "bridge-edge"),
  "kill a bridge": onBridge(
    (bridge) => bridge.stop("SIGKILL"),
    (bridge) => bridge.start(),
  ),
  "drain a bridge": onBridge(
    (bridge) => bridge.stop("SIGTERM"),
    (bridge) => bridge.start(),
  ),
  "suspend a bridge": onBridge(
    (bridge) => bridge.signal("SIGSTOP"),
    (bridge) => bridge.signal("SIGCONT"),
  ),
};

const COMMON_FAULTS: Record<string, Aim> = {
  "terminate backends": terminateBackends,
  "crash Postgres": ({ cluster }) => held("postgres", cluster.crash, cluster.start),
  ...linkFaults("writers-postgres", "node-postgres", "client-edge"),
  "restart the Worker": ({ worker }) => held("worker", worker.kill, () => worker.restart()),
  "restart the Worker, wiped": ({ worker }) =>
    held("worker", worker.kill, () => worker.restart({ wipe: true })),
  "stall readers": ({ listeners }, pick) => ({
    target: "readers",
    run(holdMs) {
      const until = sleep(holdMs);
      for (const [place, listener] of listeners.entries())
        if ((pick >> (place % 20)) & 1) listener.stall(until);
      return until;
    },
  }),
  "leave and resume": ({ resumers }, pick) => {
    const resumer = choose(resumers, pick);
    return away(resumer, () => choose(resumer.cursors, pick >> 8));
  },
  "leave and listen afresh": ({ visitors }, pick) => away(choose(visitors, pick), () => undefined),
};

/** The faults that a layout can suffer, by name. */
export const faultsOf = ({ direct }: Pick<Layout, "direct">): Record<string, Aim> => ({
  ...COMMON_FAULTS,
  ...(direct ? linkFaults("hub-postgres") : BRIDGE_FAULTS),
});
