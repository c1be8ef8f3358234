// `pgherald/react`: hooks for live rows, live values and subscriptions.
export { type LiveRowsState, type UseLiveRowsOptions, useLiveRows } from "./react/use-live-rows.ts";
export { type LiveValueState, type UseLiveValueOptions, useLiveValue } from "./react/use-live-value.ts";
export {
  type SubscriptionOptions,
  type SubscriptionState,
  useSubscription,
} from "./react/use-subscription.ts";
