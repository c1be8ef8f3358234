// What all hooks share: following some channels while a component is mounted, and never showing the state of others.
import { useEffect, useInsertionEffect, useRef, useState } from "react";
import type { Client as TokenClient } from "../client.ts";

/** A client, its promise, or nothing while there is none, as on a server. */
export type ClientSource<Client> = Client | Promise<Client> | null | undefined;

export interface Following<Client, Topics, Inputs, State> {
  readonly client: Client;
  readonly topics: Topics;
  /** Aborts when the component unmounts, or the client, the names or the key change. */
  readonly signal: AbortSignal;
  /** The newest render's inputs, or nothing once a render with other topics has been committed. */
  latest(): Inputs | undefined;
  /** Renders the component with `state`. */
  show(state: State): void;
}

interface Follower<Client, Topics, Inputs, State> {
  /** Runs once for each client, set of names and key. */
  follow(following: Following<Client, Topics, Inputs, State>): Promise<void>;
  /** The state to show when the client's promise or `follow` rejects. */
  failed(error: Error, last: State | undefined): State;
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
  const newest = useRef({ source, names, inputs, follower });
  const [held, setHeld] = useState<{ source: unknown; names: string; state: State }>();

  const [attempt, setAttempt] = useState(0);

  useInsertionEffect(() => {
    newest.current = { source, names, inputs, follower };
  });

  // biome-ignore lint/correctness/useExhaustiveDependencies: `attempt` is there to run the effect again.
  useEffect(() => {
    const [wanted]: [Topics | null] = JSON.parse(names);
    if (!source || wanted === null) return;
    const { follow, failed } = newest.current.follower;
    const stop = new AbortController();
    const { signal } = stop;
    let last: State | undefined;
    const show = (state: State): void => {
      last = state;
      if (!signal.aborted) setHeld({ source, names, state });
    };
    // A render with other topics is committed a moment before this effect is cleaned up.
    const latest = (): Inputs | undefined =>
      newest.current.source === source && newest.current.names === names ? newest.current.inputs : undefined;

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
      if (signal.aborted || !latest()) return;
      const stopHearing = (client as Partial<Pick<TokenClient, "onTokenChange">>).onTokenChange?.(
        tokenChanged,
      );
      if (stopHearing) signal.addEventListener("abort", stopHearing);
      await follow({ client, topics: wanted, signal, latest, show });
    };
    start().catch((error: Error & { code?: string }) => {
      isRefused = error?.code === "FORBIDDEN" || error?.code === "UNAUTHORIZED";
      show(failed(error, last));
      retryIfDue();
    });

    return () => stop.abort();
  }, [source, names, attempt]);

  // A refusal stays on show during another attempt, but no state outlives its topics.
  // biome-ignore lint/correctness/useExhaustiveDependencies: the clean-up is due when either changes.
  useEffect(() => () => setHeld(undefined), [source, names]);

  return held && held.source === source && held.names === names ? held.state : undefined;
}

/**
 * `initial` as the first render had it, for as long as the component has had only its first topics and nothing has
 * `replaced` it. So what a server rendered for one channel is never shown for another, nor after something newer.
 */
export function useInitial<Value>(
  initial: Value | undefined,
  topics: unknown,
  replaced: boolean,
): Value | undefined {
  const names = JSON.stringify(topics);
  const first = useRef({ names, initial });
  const isOver = replaced || names !== first.current.names;
  useInsertionEffect(() => {
    if (isOver) first.current.initial = undefined;
  });
  return isOver ? undefined : first.current.initial;
}
