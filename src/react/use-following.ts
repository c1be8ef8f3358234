// What all hooks share: following some channels while a component is mounted, and never showing the state of others.
import { useEffect, useInsertionEffect, useMemo, useRef, useState } from "react";
import type { Client as TokenClient } from "../client.ts";

/** A client, its promise, or nothing while there is none, as on a server. */
export type ClientSource<Client> = Client | Promise<Client> | null | undefined;

export interface Following<Client, Topics, Inputs, State> {
  readonly client: Client;
  readonly topics: Topics;
  /** Aborts when the component unmounts or is hidden, or the client, the names or the key change. */
  readonly signal: AbortSignal;
  /** The last state of an earlier run on the same client and names, as before <Activity> hid the component. */
  readonly earlier: State | undefined;
  /** The newest render's inputs, or nothing once a render with other topics has been committed. */
  latest(): Inputs | undefined;
  /** Renders the component with `state`. */
  show(state: State): void;
}

interface Follower<Client, Topics, Inputs, State> {
  /** Runs once for each client, set of names and key, and again when a hidden component is shown. */
  follow(following: Following<Client, Topics, Inputs, State>): Promise<void>;
  /** The state to keep when the run has been stopped. */
  paused(last: State): State;
  /** The state to show when the client's promise or `follow` rejects. */
  failed(error: Error, last: State | undefined): State;
}

interface Target<Client, State> {
  readonly source: ClientSource<Client>;
  readonly names: string;
  last?: State;
}

/** Gives the last state that was shown for this very `source`, `topics` and `key`. With no client or topics it waits. */
export function useFollowing<Client, Topics, Inputs, State>(
  source: ClientSource<Client>,
  topics: Topics | null | undefined,
  inputs: Inputs,
  follower: Follower<Client, Topics, Inputs, State>,
  key?: unknown,
): State | undefined {
  const names = JSON.stringify([topics ?? null, key]);
  // A new object for each change, so that no state outlives its topics, even if the component returns to them.
  const target = useMemo<Target<Client, State>>(() => ({ source, names }), [source, names]);
  const newest = useRef({ target, inputs, follower });
  const [held, setHeld] = useState<{ target: object; state: State }>();
  const [attempt, setAttempt] = useState(0);

  useInsertionEffect(() => {
    newest.current = { target, inputs, follower };
  });

  // biome-ignore lint/correctness/useExhaustiveDependencies: `attempt` is there to run the effect again.
  useEffect(() => {
    const { source, names, last: earlier } = target;
    const [wanted]: [Topics | null] = JSON.parse(names);
    if (!source || wanted === null) return;
    const { follow, paused, failed } = newest.current.follower;
    const stop = new AbortController();
    const { signal } = stop;
    const show = (state: State): void => {
      if (signal.aborted) return;
      target.last = state;
      setHeld({ target, state });
    };
    // A render with other topics is committed a moment before this effect is cleaned up.
    const latest = (): Inputs | undefined =>
      newest.current.target === target ? newest.current.inputs : undefined;

    // A refusal may not hold for another token. The two can come in either order, as a rule takes time to answer.
    let isRefused = false;
    let hasNewToken = false;
    const retryIfDue = (): void => {
      if (isRefused && hasNewToken && !signal.aborted) setAttempt((count) => count + 1);
    };
    const tokenChanged = (): void => {
      hasNewToken = true;
      retryIfDue();
    };

    const start = async (): Promise<void> => {
      const client = await source;
      // Strict mode has undone its first run by now, so the gateway hears of one subscription.
      if (signal.aborted || newest.current.target !== target) return;
      const stopHearing = (client as Partial<Pick<TokenClient, "onTokenChange">>).onTokenChange?.(
        tokenChanged,
      );
      if (stopHearing) signal.addEventListener("abort", stopHearing);
      await follow({ client, topics: wanted, signal, earlier, latest, show });
    };
    start().catch((error: Error & { code?: string }) => {
      isRefused = error?.code === "FORBIDDEN" || error?.code === "UNAUTHORIZED";
      show(failed(error, target.last));
      retryIfDue();
    });

    return () => {
      // The state stays on show: a refusal during another attempt, and a hidden component's until it has caught up.
      if (newest.current.target !== target) setHeld(undefined);
      else if (target.last) show(paused(target.last));
      stop.abort();
    };
  }, [target, attempt]);

  return held?.target === target ? held.state : undefined;
}

/** The state of rows or a value that are kept, but no longer followed. */
export const asStale = <State extends { readonly status: string }>(state: State): State =>
  state.status === "live" ? { ...state, status: "stale" } : state;
