// The entry point `pgherald/pg-listen`.
export { createSubscriber as default } from "./pg-listen/subscriber.ts";
export { pgListenDriver } from "./pg-listen/takeover.ts";
export type { Options, PgParsedNotification, Subscriber } from "./pg-listen/types.ts";
