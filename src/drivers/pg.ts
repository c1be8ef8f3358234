// The driver on node-postgres, from a config or from the user's pool.
import pg from "pg";
import { settlesWithin } from "../core/async/time.ts";
import { notifyDriver, type Transport } from "./notify-driver.ts";
import {
  borrowedConnection,
  ignore,
  ownConnection,
  PROMPT_ANSWER_MS,
  sever,
  withClient,
} from "./pg-connection.ts";
import type { SqlDriver } from "./sql-driver.ts";
import { uncapped } from "./uncapped.ts";

const SEND_CONNECT_TIMEOUT_MS = 10_000;

/** How many clients pgherald has borrowed from each pool, across all dispatchers. */
const borrowed = new WeakMap<pg.Pool, number>();

const pgDriver = (transport: Transport): SqlDriver => uncapped(notifyDriver(transport));

/** Listens on a client borrowed from `pool`, and sends through the pool. */
export function poolDriver(pool: pg.Pool): SqlDriver {
  const count = (change: number): number => {
    const total = (borrowed.get(pool) ?? 0) + change;
    borrowed.set(pool, total);
    return total;
  };
  const Client = (pool as { Client?: typeof pg.Client }).Client ?? pg.Client;
  return pgDriver({
    open(events, signal, apart) {
      // Holding the pool's last client would starve every query of the application.
      if (apart || count(0) + 1 >= pool.options.max)
        return ownConnection(new Client(pool.options), events, signal);
      count(1);
      return borrowedConnection(pool, events, signal, () => count(-1));
    },
    query: (text, params) => withClient(pool, (query) => query(text, params)),
    lend: (work) => withClient(pool, work),
    distrust: ignore,
    close: async () => {},
  });
}

/** Listens on a connection of its own, and sends and asks on others that are opened when needed and closed when idle. */
export function configDriver(given: pg.ClientConfig, Client: typeof pg.Client = pg.Client): SqlDriver {
  // In a pool's options the password is not enumerable, so a spread would drop it.
  const config = {
    fallback_application_name: "pgherald",
    keepAlive: true,
    ...given,
    password: given.password,
  };
  const clients = new Set<pg.ClientBase>();
  let senders: pg.Pool | undefined;
  const openSenders = (): pg.Pool =>
    new pg.Pool({
      connectionTimeoutMillis: SEND_CONNECT_TIMEOUT_MS,
      ...config,
      Client,
      allowExitOnIdle: true,
    })
      .on("error", ignore)
      .on("connect", (client) =>
        clients.add(client.on("error", ignore).once("end", () => clients.delete(client))),
      );
  const lend: Transport["lend"] = async (work) => {
    senders ??= openSenders();
    return withClient(senders, work);
  };
  const retire = async (): Promise<void> => {
    const pool = senders;
    senders = undefined;
    await pool?.end();
  };
  return pgDriver({
    open: async (events, signal) => ownConnection(new Client(config), events, signal),
    query: (text, params) => lend((query) => query(text, params)),
    lend,
    distrust: retire,
    async close() {
      const ended = [...clients].map((client) => new Promise((resolve) => client.once("end", resolve)));
      const open = [...clients];
      await settlesWithin(Promise.all([retire(), ...ended]), PROMPT_ANSWER_MS);
      for (const client of open) sever(client);
    },
  });
}
