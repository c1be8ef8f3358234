// The types of the pg-listen drop-in, shaped so that code written for pg-listen 1.7 compiles unchanged.
import type pg from "pg";
import type { Gap } from "../core/events.ts";

// biome-ignore lint/suspicious/noExplicitAny: programs written for pg-listen rely on its payloads being `any`
type Untyped = any;

export type Payloads = Record<string, Untyped>;

export interface PgParsedNotification {
  processId: number;
  channel: string;
  payload?: Untyped;
}

export interface Options {
  /** Uses pg-native when it is installed. Default: false. */
  native?: boolean;
  /** The time between heartbeats in ms, or false for none. Default: 5,000. */
  paranoidChecking?: number | false;
  /** The pause in ms after a failed attempt, or a function of that attempt's number from 0. Default: jittered backoff. */
  retryInterval?: number | ((attempt: number) => number);
  /** Gives up, with an `error` event, when the attempt with this number would be next. Default: never. */
  retryLimit?: number;
  /** Gives up, with an `error` event, after retrying for this many ms. Default: never. */
  retryTimeout?: number;
  /** Default: `JSON.parse`. */
  parse?: (serialized: string) => Untyped;
  /** Default: `JSON.stringify`. */
  serialize?: (data: Untyped) => string;
}

type Arguments<Listener> = Listener extends (...args: infer Given) => unknown ? Given : never;

/** Node's `EventEmitter`, with a listener type for each event. */
interface Emitter<Listeners> {
  addListener<Name extends keyof Listeners>(event: Name, listener: Listeners[Name]): this;
  on<Name extends keyof Listeners>(event: Name, listener: Listeners[Name]): this;
  once<Name extends keyof Listeners>(event: Name, listener: Listeners[Name]): this;
  prependListener<Name extends keyof Listeners>(event: Name, listener: Listeners[Name]): this;
  prependOnceListener<Name extends keyof Listeners>(event: Name, listener: Listeners[Name]): this;
  off<Name extends keyof Listeners>(event: Name, listener: Listeners[Name]): this;
  removeListener<Name extends keyof Listeners>(event: Name, listener: Listeners[Name]): this;
  removeAllListeners<Name extends keyof Listeners>(event?: Name): this;
  emit<Name extends keyof Listeners>(event: Name, ...args: Arguments<Listeners[Name]>): boolean;
  eventNames(): (keyof Listeners)[];
  listeners<Name extends keyof Listeners>(event: Name): Listeners[Name][];
  listenerCount<Name extends keyof Listeners>(event: Name): number;
  getMaxListeners(): number;
  setMaxListeners(maxListeners: number): this;
}

interface SubscriberEvents {
  connected: () => void;
  error: (error: Error) => void;
  notification: (notification: PgParsedNotification) => void;
  reconnect: (attempt: number) => void;
  /** Notifications may have been missed, and LISTEN is live again. pg-listen has no such event. */
  gap: (gap: Gap) => void;
}

/** The channels that need no payload. */
type Bare<Events> = { [Name in keyof Events]: undefined extends Events[Name] ? Name : never }[keyof Events];

export interface Subscriber<Events extends Payloads = Payloads> {
  events: Emitter<SubscriberEvents>;
  /** Emits each payload under the name of its channel. */
  notifications: Emitter<{ [Name in keyof Events]: (payload: Events[Name]) => void }>;
  connect(): Promise<void>;
  close(): Promise<void>;
  getSubscribedChannels(): string[];
  /** Gives `undefined` if it is subscribed already. */
  listenTo(channelName: string): Promise<pg.QueryResult> | undefined;
  notify<Name extends keyof Events>(channelName: Name, payload: Events[Name]): Promise<pg.QueryResult>;
  notify<Name extends keyof Events & Bare<Events>>(channelName: Name): Promise<pg.QueryResult>;
  /** Gives `undefined` if it is not subscribed. */
  unlisten(channelName: string): Promise<pg.QueryResult> | undefined;
  unlistenAll(): Promise<pg.QueryResult>;
}
