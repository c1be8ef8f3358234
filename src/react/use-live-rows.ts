// `useLiveRows`: the rows of a channel, for as long as a component is mounted.
import { useInsertionEffect, useMemo, useRef } from "react";
import { liveRows } from "../live/live-rows.ts";
import { comparerOf, type OrderBy } from "../live/row-order.ts";
import type { LiveSource, LiveStatus } from "../live/source.ts";
import { onNextFrame } from "./next-frame.ts";
import { type ClientSource, useFollowing, useInitial } from "./use-following.ts";

export interface UseLiveRowsOptions<Row> {
  /** As for `liveRows`. It may be written inline, and changed without a load. Default: by key. */
  readonly orderBy?: OrderBy<Row> | undefined;
  /** Shown as `stale` until the channel that the component was mounted with has loaded, as for server rendering. */
  readonly initialRows?: readonly Row[] | undefined;
}

export interface LiveRowsState<Row> {
  readonly rows: readonly Row[];
  /** `loading` means that there is nothing to show yet. */
  readonly status: LiveStatus | "loading";
  /** Why the rows were refused or have ended, such as a `HeraldError` with the code `FORBIDDEN`. */
  readonly error: Error | undefined;
}

const NONE: readonly never[] = [];

/** Renders at most once a frame. Components that use one channel share one copy of it. */
export function useLiveRows<Row = Record<string, unknown>>(
  source: ClientSource<LiveSource>,
  channel: string | null | undefined,
  options: UseLiveRowsOptions<Row> = {},
): LiveRowsState<Row> {
  const shown = useFollowing<LiveSource, string, typeof options, LiveRowsState<Row>>(
    source,
    channel,
    options,
    {
      async follow({ client, topics, signal, latest, show }) {
        // A component that takes this one's place in the same commit must find the copy still open.
        const closing = new AbortController();
        signal.addEventListener("abort", () => setTimeout(() => closing.abort()));
        const { orderBy } = latest() ?? {};
        // A function may read state that changes, so only columns can be kept in order between renders.
        const live = await liveRows<Row>(client, topics, {
          orderBy: typeof orderBy === "function" ? undefined : orderBy,
          signal: closing.signal,
        });
        let last: LiveRowsState<Row> | undefined;
        const update = (): void => {
          const { rows, status, error } = live;
          if (error || (rows === last?.rows && status === last.status)) return;
          last = { rows, status, error };
          show(last);
        };
        live.on("change", () => onNextFrame(update));
        await new Promise((_, reject) => {
          const changed = (): void => (live.error ? reject(live.error) : onNextFrame(update));
          live.on("status", changed);
          changed();
        });
      },
      failed: (error) => ({ rows: NONE, status: "closed", error }),
    },
  );
  const initial = useInitial(options.initialRows, channel, !!shown);
  const rows = useSorted(shown?.rows ?? initial ?? NONE, options.orderBy);
  const status = shown?.status ?? (initial ? "stale" : "loading");
  const error = shown?.error;
  return useMemo(() => ({ rows, status, error }), [rows, status, error]);
}

/** An inline function is another one on each render, but the array keeps its identity while the order is the same. */
function useSorted<Row>(rows: readonly Row[], orderBy: OrderBy<Row> | undefined): readonly Row[] {
  const order = typeof orderBy === "function" ? orderBy : JSON.stringify(orderBy);
  const previous = useRef(rows);
  const sorted = useMemo(() => {
    if (!order) return rows;
    const next = [...rows].sort(comparerOf<Row>(typeof order === "string" ? JSON.parse(order) : order));
    const { current } = previous;
    return next.length === current.length && next.every((row, index) => row === current[index])
      ? current
      : next;
  }, [rows, order]);
  useInsertionEffect(() => {
    previous.current = sorted;
  });
  return sorted;
}
