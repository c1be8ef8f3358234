// One session on node-postgres: a client of our own, or one borrowed from the user's pool.
import type pg from "pg";
import { abortable, settlesWithin } from "../core/time.ts";
import type { RawConnection, RawConnectionEvents } from "./notify-driver.ts";
import { oneAtATime, type Query } from "./sql-driver.ts";

/** How long a connection that should be idle gets to answer, before it is thrown away. */
export const PROMPT_ANSWER_MS = 1_000;

export const ignore = (): void => {};

export function queryOf(client: Pick<pg.ClientBase, "query">): Query {
  return async (text, params) => [await client.query(text, params as unknown[])].flat().at(-1)?.rows as never;
}

/** Closes the socket without waiting for the other end, which may be gone. The native client has none. */
export function sever(client: pg.ClientBase): void {
  (client as pg.Client).connection?.stream.destroy();
}

/** Wires a connected client to `events`. `free` is given the query function, and disposes of the client. */
function connectionOn(
  client: pg.ClientBase,
  events: RawConnectionEvents,
  free: (reusable: boolean, query: Query) => Promise<void>,
): RawConnection {
  const notified = ({ channel, payload = "", processId }: pg.Notification): void =>
    events.notification(channel, payload, processId);
  client.on("notification", notified).on("error", events.lost);
  // pg is giving up its own queue of queries.
  const inTurn = oneAtATime(queryOf(client));
  let closing: Promise<void> | undefined;
  return {
    // A client that went back to its pool is someone else's.
    query: (text, params) =>
      closing ? Promise.reject(new Error("the session is closed")) : inTurn(text, params),
    close(reusable) {
      client.off("notification", notified).on("error", ignore).off("error", events.lost);
      closing ??= free(reusable, inTurn);
      return closing;
    },
  };
}

export async function ownConnection(
  client: pg.Client,
  events: RawConnectionEvents,
  signal: AbortSignal,
): Promise<RawConnection> {
  const end = async (): Promise<void> => {
    await settlesWithin(client.end(), PROMPT_ANSWER_MS);
    sever(client);
  };
  client.on("error", ignore);
  try {
    await abortable(client.connect(), signal);
  } catch (error) {
    sever(client);
    await end();
    throw error;
  }
  return connectionOn(client, events, end);
}

/** `returned` is called once the pool has the client back, or will never lend it. */
export async function borrowedConnection(
  pool: pg.Pool,
  events: RawConnectionEvents,
  signal: AbortSignal,
  returned: () => void,
): Promise<RawConnection> {
  const client = await borrow(pool, signal).catch((error) => {
    returned();
    throw error;
  });
  return connectionOn(client, events, async (reusable, query) => {
    let clean = false;
    const cleaning = async (): Promise<void> => {
      await query("unlisten *");
      clean = true;
    };
    if (reusable) await settlesWithin(cleaning(), PROMPT_ANSWER_MS);
    if (clean) client.off("error", ignore).release();
    else discard(client);
    returned();
  });
}

/** A client that answers. One that sat idle may have gone silent with the connection that it is to replace. */
async function borrow(pool: pg.Pool, signal: AbortSignal): Promise<pg.PoolClient> {
  for (;;) {
    const wasIdle = pool.idleCount > 0;
    const lending = pool.connect();
    const client = await abortable(lending, signal).catch((error) => {
      lending.then((late) => late.release(), ignore);
      throw error;
    });
    if (!wasIdle) return client;
    let answered = false;
    const check = client.on("error", ignore).query("select 1");
    await settlesWithin(
      check.then(() => (answered = true)),
      PROMPT_ANSWER_MS,
    );
    if (answered) return client.off("error", ignore);
    discard(client);
  }
}

function discard(client: pg.PoolClient): void {
  client.release(true);
  // The pool would pass this client's last errors on as its own, and end a process that does not expect them.
  client.removeAllListeners("error").on("error", ignore);
  sever(client);
}
