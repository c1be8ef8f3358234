// `pgherald/react`: a hook that holds a subscription for as long as a component is mounted.
import { useEffect, useInsertionEffect, useRef, useState } from "react";
import type { Client } from "./client.ts";
import type { Channels } from "./core/channel-types.ts";
import type { Handler, ListenOptions, Received } from "./core/herald.ts";
import type { Topic } from "./core/topics.ts";

export interface SubscriptionOptions<Data = unknown> extends Omit<ListenOptions<Data>, "signal"> {}

export interface SubscriptionState {
  /** Whether every later message will reach the handler, or a gap will. Load your data when it turns true. */
  readonly live: boolean;
  /** Whether the socket is up, and so is the bridge behind it. */
  readonly connected: boolean;
  /** Why the subscription was refused or has ended, such as a `HeraldError` with the code `FORBIDDEN`. */
  readonly error: Error | undefined;
}

const WAITING: SubscriptionState = { live: false, connected: false, error: undefined };

/**
 * Calls `handler` with each event on `topics`. It subscribes anew only when `client` or the names change, so
 * `topics`, `handler` and `options` may be written inline. With no client or no topics it waits.
 * The newest `handler` and `filter` are always used; the other options are read when it subscribes.
 */
export function useSubscription<Typed extends Channels, const Topics extends Topic | readonly Topic[]>(
  client: Client<Typed> | Promise<Client<Typed>> | null | undefined,
  topics: Topics | null | undefined,
  handler: Handler<Received<Typed, Topics>>,
  options: SubscriptionOptions<Received<Typed, Topics>> = {},
): SubscriptionState {
  const names = JSON.stringify(topics ?? null);
  const latest = useRef({ client, names, handler, options });
  const [held, setHeld] = useState<{ client: unknown; names: string; state: SubscriptionState }>();

  useInsertionEffect(() => {
    latest.current = { client, names, handler, options };
  });

  useEffect(() => {
    const wanted: Topics | null = JSON.parse(names);
    if (!client || wanted === null) return;
    const stop = new AbortController();
    const { signal } = stop;
    let state = WAITING;
    const update = (change: Partial<SubscriptionState>): void => {
      state = { ...state, ...change };
      if (!signal.aborted) setHeld({ client, names, state });
    };
    // A render with other topics is committed a moment before this effect is cleaned up.
    const isCurrent = (): boolean => latest.current.client === client && latest.current.names === names;

    const follow = async (): Promise<void> => {
      const herald = await client;
      // Strict mode has undone its first run by now, so the edge hears of one subscription.
      if (signal.aborted) return;
      const showConnection = (): void => update({ connected: herald.connected });
      signal.addEventListener("abort", herald.on("status", showConnection));
      showConnection();
      const subscription = await herald.listen(
        wanted,
        (event) => isCurrent() && latest.current.handler(event),
        {
          ...latest.current.options,
          filter: (message) => isCurrent() && (latest.current.options.filter?.(message) ?? true),
          signal,
        },
      );
      update({ live: true });
      await subscription.closed;
      update({ live: false });
    };
    follow().catch((error: Error) => update({ live: false, error }));

    return () => {
      stop.abort();
      setHeld(undefined);
    };
  }, [client, names]);

  return held && held.client === client && held.names === names ? held.state : WAITING;
}
