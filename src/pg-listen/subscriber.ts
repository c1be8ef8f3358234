// pg-listen's API on a dispatcher.
import { EventEmitter } from "node:events";
import pg from "pg";
import { textCodec } from "../core/codecs/codecs.ts";
import { Dispatcher } from "../core/dispatch/dispatcher.ts";
import { sender } from "../core/dispatch/sender.ts";
import type { Driver } from "../core/driver.ts";
import { HeraldError, messageOf } from "../core/errors.ts";
import type { HeraldEvent } from "../core/events.ts";
import { configDriver } from "../drivers/pg.ts";
import { Retries } from "./retries.ts";
import type { Options, Payloads, Subscriber } from "./types.ts";

/** For each subscriber made here, a way to open another driver with its settings. */
export const driverFactories = new WeakMap<object, () => Driver>();

/** Callers of pg-listen expect pg's own error, with its `code`. */
const unwrap = (error: unknown): Promise<never> =>
  Promise.reject(error instanceof HeraldError && error.cause instanceof Error ? error.cause : error);

const asResult = (command: string, work: Promise<unknown>): Promise<pg.QueryResult> =>
  work.then(() => ({ command, rowCount: null, oid: 0, rows: [], fields: [] }), unwrap);

/** A drop-in for pg-listen's default export. `docs/from-pg-listen.md` lists where it differs. */
export function createSubscriber<Events extends Payloads = Payloads>(
  connectionConfig: pg.ClientConfig = {},
  options: Options = {},
): Subscriber<Events> {
  const { parse = JSON.parse, serialize = JSON.stringify } = options;
  const events = new EventEmitter().setMaxListeners(0);
  const notifications = new EventEmitter().setMaxListeners(0);
  events.on("notification", ({ channel, payload }) => notifications.emit(channel, payload));

  // As in pg-listen, a listener's exception or an unhandled `error` event is uncaught. Delivery still goes on.
  const emit = (name: string, ...values: unknown[]): void => {
    try {
      events.emit(name, ...values);
    } catch (error) {
      process.nextTick(() => {
        throw error;
      });
    }
  };
  const forward = (event: HeraldEvent): void => {
    if (event.type === "gap") {
      emit("gap", event);
      return;
    }
    try {
      const payload = event.payload ? parse(event.payload) : undefined;
      emit("notification", { processId: event.processId, channel: event.channel, payload });
    } catch (cause) {
      const error = cause instanceof Error ? cause : new Error(String(cause));
      emit(
        "error",
        Object.assign(error, {
          message: `Error parsing PostgreSQL notification payload: ${messageOf(cause)}`,
        }),
      );
    }
  };

  const openDriver = (): Driver =>
    configDriver(connectionConfig, (options.native && pg.native?.Client) || pg.Client);
  const retries = new Retries(options, {
    attempt: (number) => emit("reconnect", number),
    giveUp: (error) => void herald.close().then(() => emit("error", error)),
  });
  const herald = new Dispatcher(
    retries.wrap(openDriver()),
    {
      ...retries.timing,
      channels: { ">": textCodec() },
      bufferSize: Infinity,
      // Programs treat the `error` event as fatal, so a failed attempt that will be retried does not emit it.
      onError() {},
    },
    sender,
  );
  /** Sends wait until `connect` is called, as they do on a pg client that is not connected yet. */
  const started = new Promise((resolve) => herald.on("status", resolve));
  herald.on("status", ({ state }) => {
    if (state === "disconnected") retries.lost();
    else if (state !== "closed") {
      retries.recovered();
      emit("connected");
    }
  });
  const subscribing = herald.listen([], forward);
  subscribing.catch(() => {});
  /** Each subscribed channel, with the work that subscribes it. */
  const channels = new Map<string, Promise<unknown>>();
  let connecting: Promise<void> | undefined;

  const unlisten = (names: string[]): Promise<pg.QueryResult> => {
    for (const name of names) channels.delete(name);
    // A channel whose LISTEN failed has already been removed, so removing it may fail.
    const removing = subscribing.then((each) => Promise.allSettled(names.map((name) => each.remove(name))));
    return asResult("UNLISTEN", removing);
  };
  const subscriber = {
    events,
    notifications,
    connect(): Promise<void> {
      connecting ??= herald.start().catch(unwrap);
      return connecting;
    },
    close: (): Promise<void> => herald.close(),
    getSubscribedChannels: (): string[] => [...channels.keys()],
    listenTo(name: string): Promise<pg.QueryResult> | undefined {
      if (channels.has(name)) return undefined;
      const adding: Promise<void> = subscribing
        .then((subscription) => subscription.add(name))
        .catch((error) => {
          // If an `unlisten` cancelled this LISTEN, the caller gets no error.
          if (channels.get(name) !== adding) return;
          channels.delete(name);
          throw error;
        });
      channels.set(name, adding);
      return asResult("LISTEN", adding);
    },
    notify(name: string, payload?: unknown): Promise<pg.QueryResult> {
      const text = payload === undefined ? "" : serialize(payload);
      // The send waits for earlier calls of `listenTo`, as it does on pg-listen's single connection.
      return asResult(
        "NOTIFY",
        Promise.all([subscribing, started]).then(() => herald.notify(name, text)),
      );
    },
    unlisten: (name: string) => (channels.has(name) ? unlisten([name]) : undefined),
    unlistenAll: () => unlisten([...channels.keys()]),
  };
  driverFactories.set(subscriber, openDriver);
  return subscriber as unknown as Subscriber<Events>;
}
