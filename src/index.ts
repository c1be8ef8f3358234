// The entry point `pgherald`.

export { startBridge } from "./bridge/bridge.ts";
export type { Bridge, BridgeHealth, BridgeLogEntry, BridgeOptions, BridgeStats } from "./bridge/options.ts";
export { type ConnectOptions, connect } from "./connect.ts";
export { type Consumer, consume } from "./consumers/consume.ts";
export type { ConsumeOptions, Delivery, LoggedMessage } from "./consumers/options.ts";
export type { Channels } from "./core/codecs/channel-types.ts";
export { bytesCodec, type Codec, jsonCodec, textCodec } from "./core/codecs/codecs.ts";
export type { ConnectContext, Connection, Driver, Entry, NotifyOptions, Page, Sink } from "./core/driver.ts";
export { type ErrorCode, HeraldError } from "./core/errors.ts";
export { escapeChannelValue } from "./core/escape-value.ts";
export type { Gap, GapReason, HeraldEvent, Message, Status } from "./core/events.ts";
export type {
  Handler,
  Herald,
  ListenOptions,
  Middleware,
  SlowReader,
  Stats,
  Subscription,
} from "./core/herald.ts";
export type { Topic } from "./core/topics.ts";
export { type MemoryDriver, type MemoryDriverOptions, memoryDriver } from "./drivers/memory.ts";
export { mergeDrivers } from "./drivers/merge.ts";
export type { Target } from "./drivers/target.ts";
export type { LeaderOptions, LeaderState, Leadership } from "./leader/leadership.ts";
export { whileLeader } from "./leader/while-leader.ts";
export { type Cache, type CacheOptions, createCache } from "./live/cache.ts";
export type { Change } from "./live/change.ts";
export type { InitialRows } from "./live/initial-rows.ts";
export { type LiveRows, type LiveRowsOptions, liveRows, type RowChange } from "./live/live-rows.ts";
export { type LiveValue, type LiveValueOptions, liveValue } from "./live/live-value.ts";
export { type PreloadOptions, preloadRows } from "./live/preload.ts";
export type { Decode } from "./live/row-decoder.ts";
export type { OrderBy } from "./live/row-order.ts";
export type { LiveStatus } from "./live/source.ts";
export { install } from "./schema/install.ts";
