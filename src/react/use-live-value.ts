// `useLiveValue`: the result of a load that is repeated after each message or gap, while a component is mounted.
import { useMemo } from "react";
import { backoffMs, sleep } from "../core/async/time.ts";
import { resolveTiming } from "../core/timing.ts";
import type { Topic } from "../core/topics.ts";
import { type LiveValue, type LiveValueOptions, type Load, liveValue } from "../live/live-value.ts";
import type { LiveSource, LiveStatus } from "../live/source.ts";
import { onNextFrame } from "./next-frame.ts";
import { asStale, type ClientSource, type Following, useFollowing } from "./use-following.ts";
import { useInitial } from "./use-initial.ts";

/** As for `liveValue`, except that `minIntervalMs` defaults to 250. They are read when it subscribes. */
export interface UseLiveValueOptions<Value> extends Omit<LiveValueOptions, "signal"> {
  /** What else `load` depends on, such as a filter. When its JSON changes, the value is dropped and loaded anew. */
  readonly key?: unknown;
  /** Shown as `stale` until the first load for the topics and key that it came with, as for server rendering. */
  readonly initialValue?: Value | undefined;
}

export interface LiveValueState<Value> {
  readonly value: Value | undefined;
  /** `loading` means that there is nothing to show yet. */
  readonly status: LiveStatus | "loading";
  /** Why the last load failed, which is retried, or why the subscription has ended. */
  readonly error: Error | undefined;
}

interface Inputs<Value> extends UseLiveValueOptions<Value> {
  readonly load: Load<Value>;
}

type Topics = Topic | readonly Topic[];
type ValueFollowing<Value> = Following<LiveSource, Topics, Inputs<Value>, LiveValueState<Value>>;

const MIN_INTERVAL_MS = 250;

/** The newest `load` is always used, so it may be written inline. Its signal aborts once the result is not wanted. */
export function useLiveValue<Value>(
  source: ClientSource<LiveSource>,
  topics: Topics | null | undefined,
  load: Load<Value>,
  options: UseLiveValueOptions<Value> = {},
): LiveValueState<Value> {
  const shown = useFollowing<LiveSource, Topics, Inputs<Value>, LiveValueState<Value>>(
    source,
    topics,
    { ...options, load },
    { follow, paused: asStale, failed: (error) => ({ value: undefined, status: "closed", error }) },
    options.key,
  );
  const isLoading = !shown || shown.status === "loading";
  const initial = useInitial(options.initialValue, [topics, options.key], !isLoading);
  const value = isLoading ? initial : shown.value;
  const status = isLoading ? (initial === undefined ? "loading" : "stale") : shown.status;
  const error = shown?.error;
  return useMemo(() => ({ value, status, error }), [value, status, error]);
}

async function follow<Value>(following: ValueFollowing<Value>): Promise<void> {
  const live = await open(following);
  const update = (): void => {
    const { value, status, error } = live;
    if (status !== "closed" || !error) following.show({ value, status, error: error as Error | undefined });
  };
  live.on("change", () => onNextFrame(update));
  await new Promise((_, reject) => {
    const changed = (): void =>
      live.status === "closed" && live.error ? reject(live.error) : onNextFrame(update);
    live.on("status", changed);
    changed();
  });
}

/** `liveValue` gives up if its first load fails, where a component has to go on trying. */
async function open<Value>({
  client,
  topics,
  signal,
  earlier,
  latest,
  show,
}: ValueFollowing<Value>): Promise<LiveValue<Value>> {
  let inputs = latest() as Inputs<Value>;
  const { minBackoffMs, maxBackoffMs } = resolveTiming(inputs);
  const options = { ...inputs, minIntervalMs: inputs.minIntervalMs ?? MIN_INTERVAL_MS, signal };
  for (let failures = 1; ; failures++) {
    let hasLoaded = false;
    const load: Load<Value> = (loadSignal) => {
      hasLoaded = true;
      inputs = latest() ?? inputs;
      return inputs.load(loadSignal);
    };
    try {
      return await liveValue(client, topics, load, options);
    } catch (error) {
      if (!hasLoaded || signal.aborted) throw error;
      const kept = earlier?.status === "stale" ? earlier : { value: undefined, status: "loading" as const };
      show({ ...kept, error: error as Error });
      await sleep(backoffMs(failures, minBackoffMs, maxBackoffMs), signal);
    }
  }
}
