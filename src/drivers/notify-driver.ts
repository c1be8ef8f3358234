// LISTEN and NOTIFY over any Postgres client library.
import type { ConnectContext, Sink } from "../core/driver.ts";
import { HeraldError, messageOf } from "../core/errors.ts";
import { abortable, settlesWithin } from "../core/time.ts";
import { type Topic, topicText } from "../core/topics.ts";
import { checkNotifyPayload, MAX_NOTIFY_CHANNEL_BYTES } from "./notify-limits.ts";
import { BATCH_ROWS, batchParams, Outbox } from "./outbox.ts";
import type { Query, SqlConnection, SqlDriver } from "./sql-driver.ts";

export interface RawConnectionEvents {
  notification(channel: string, payload: string, processId: number): void;
  lost(error: unknown): void;
}

export interface RawConnection {
  readonly query: Query;
  /** `reusable` says that it is healthy, and has done nothing but listen. Takes bounded time. */
  close(reusable: boolean): Promise<void>;
}

/** The part that differs between client libraries. */
export interface Transport {
  /** Opens a session. An `apart` one never comes from the user's pool, so it cannot wait on that. */
  open(events: RawConnectionEvents, signal: AbortSignal, apart: boolean): Promise<RawConnection>;
  readonly query: Query;
  queryOn(client: unknown): Query;
  /** Forgets the idle connections behind `query`, which may have died with the one that was just lost. */
  distrust(): void;
  close(): Promise<void>;
}

const PROBE_CONNECT_MS = 4_000;
const PROBE_DELIVERY_MS = 1_000;
const NOTIFY_ONE = "select pg_notify($1::text, $2::text)";
const NOTIFY_MANY = `select count(pg_notify(channel, payload)) from ${BATCH_ROWS}`;

const statements = (verb: string, topics: readonly Topic[]): string =>
  topics.map((topic) => `${verb} "${topicText(topic).replaceAll('"', '""')}"`).join(";");

function cannotConnect(cause: unknown): HeraldError {
  if (cause instanceof HeraldError) return cause;
  const advice = "Check that it is running, and the host, port, database, user and password.";
  return new HeraldError(
    "CONNECTION_FAILED",
    `Could not connect to Postgres: ${messageOf(cause)}. ${advice}`,
    { cause },
  );
}

async function refuseStandby(session: RawConnection): Promise<void> {
  const [row] = await session.query<{ standby: string }>("select pg_is_in_recovery()::text as standby");
  if (row?.standby !== "true") return;
  throw new HeraldError(
    "LISTEN_UNSUPPORTED",
    "This server is a standby, where LISTEN does not work. Connect to the primary.",
  );
}

/** Notifies `channel` from a second session, and throws unless the listening one hears it. */
async function probe(
  transport: Transport,
  session: RawConnection,
  channel: string,
  heard: Promise<void>,
  context: ConnectContext,
): Promise<void> {
  await session.query(statements("listen", [channel]));
  const giveUp = new AbortController();
  const sending = (async () => {
    const other = await transport.open({ notification() {}, lost() {} }, giveUp.signal, true);
    await abortable(other.query(NOTIFY_ONE, [channel, ""]), giveUp.signal).finally(() => other.close(false));
  })();
  let deaf = false;
  try {
    if (!(await settlesWithin(abortable(sending, context.signal), PROBE_CONNECT_MS)))
      throw new Error("no answer");
    await abortable(sending, context.signal);
    // A session gets its notifications before a query's reply, so a slow machine is not taken for a pooler.
    if (!(await settlesWithin(heard, PROBE_DELIVERY_MS))) {
      await session.query("select 1");
      deaf = !(await settlesWithin(heard, 0));
    }
  } catch (cause) {
    context.signal.throwIfAborted();
    const message = `Could not check from a second connection that notifications arrive: ${messageOf(cause)}.`;
    context.onError(
      new HeraldError("CONNECTION_FAILED", `${message} Going on; probe: false skips the check.`, { cause }),
    );
  } finally {
    giveUp.abort();
  }
  await session.query(statements("unlisten", [channel]));
  if (!deaf) return;
  throw new HeraldError(
    "LISTEN_UNSUPPORTED",
    "LISTEN succeeds here but no notification arrives, as behind a pooler in transaction mode. " +
      "Connect to Postgres directly, or through a pooler in session mode.",
  );
}

async function connect(transport: Transport, sink: Sink, context: ConnectContext): Promise<SqlConnection> {
  const { signal } = context;
  const probeChannel = `pgherald_probe_${Math.random().toString(36).slice(2)}`;
  let hear = (): void => {};
  const heard = new Promise<void>((resolve) => {
    hear = resolve;
  });
  const events: RawConnectionEvents = {
    notification(channel, payload, processId) {
      if (channel === probeChannel) hear();
      else sink.deliver({ type: "message", channel, payload, data: undefined, processId });
    },
    lost: (error) => sink.lost(error),
  };
  const session = await transport.open(events, signal, false);
  try {
    await abortable(refuseStandby(session), signal);
    if (context.probe) await abortable(probe(transport, session, probeChannel, heard, context), signal);
  } catch (error) {
    await session.close(false);
    throw error;
  }
  let onlyListened = true;
  const run = async (text: string): Promise<void> => void (await session.query(text));
  return {
    listen: (topics) => run(statements("listen", topics)),
    unlisten: (topics) => run(statements("unlisten", topics)),
    ping: () => run("select 1"),
    query(text, params) {
      onlyListened = false;
      return session.query(text, params);
    },
    close() {
      const wasLost = signal.aborted && signal.reason?.code !== "CLOSED";
      if (wasLost) transport.distrust();
      return session.close(onlyListened && !wasLost);
    },
  };
}

export function notifyDriver(transport: Transport): SqlDriver {
  const outbox = new Outbox(
    (channels, payloads) =>
      channels.length === 1
        ? transport.query(NOTIFY_ONE, [...channels, ...payloads])
        : transport.query(NOTIFY_MANY, batchParams(channels, payloads)),
    { distinct: true },
  );
  return {
    maxChannelBytes: MAX_NOTIFY_CHANNEL_BYTES,
    connect: (sink, context) =>
      connect(transport, sink, context).catch((cause) => Promise.reject(cannotConnect(cause))),
    notify(channel, payload, { client }) {
      checkNotifyPayload(channel, payload);
      if (!client) return outbox.push(channel, payload);
      return transport
        .queryOn(client)(NOTIFY_ONE, [channel, payload])
        .then(() => {});
    },
    query: transport.query,
    queryOn: transport.queryOn,
    close: transport.close,
  };
}
