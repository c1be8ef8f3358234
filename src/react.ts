// `pgherald/react`: a provider of the client, and hooks for live rows, live values and subscriptions.
"use client";

export { HeraldProvider, type HeraldProviderProps, useHerald } from "./react/herald-provider.ts";
export {
  type LiveRowsState,
  type UseLiveRowsOptions,
  type UseLiveRowsResult,
  useLiveRows,
} from "./react/use-live-rows.ts";
export { type LiveValueState, type UseLiveValueOptions, useLiveValue } from "./react/use-live-value.ts";
export { type UseRoomOptions, type UseRoomResult, useRoom } from "./react/use-room.ts";
export {
  type SubscriptionOptions,
  type SubscriptionState,
  useSubscription,
} from "./react/use-subscription.ts";
