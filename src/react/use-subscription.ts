// `useSubscription`: holds a subscription for as long as a component is mounted.

import type { Client } from "../client.ts";
import type { Channels } from "../core/codecs/channel-types.ts";
import type { Handler, ListenOptions, Received } from "../core/herald.ts";
import type { Topic } from "../core/topics.ts";
import { type ClientSource, useFollowing } from "./use-following.ts";

export interface SubscriptionOptions<Data = unknown> extends Omit<ListenOptions<Data>, "signal"> {}

export interface SubscriptionState {
  /** Whether every later message will reach the handler, or a gap will. */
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
  source: ClientSource<Client<Typed>>,
  topics: Topics | null | undefined,
  handler: Handler<Received<Typed, Topics>>,
  options: SubscriptionOptions<Received<Typed, Topics>> = {},
): SubscriptionState {
  const inputs = { handler, options };
  const shown = useFollowing<Client<Typed>, Topics, typeof inputs, SubscriptionState>(
    source,
    topics,
    inputs,
    {
      async follow({ client, topics, signal, latest, show }) {
        let state = WAITING;
        const update = (change: Partial<SubscriptionState>): void => {
          state = { ...state, ...change };
          show(state);
        };
        const showConnection = (): void => update({ connected: client.connected });
        signal.addEventListener("abort", client.on("status", showConnection));
        showConnection();
        try {
          const subscription = await client.listen(topics, (event) => latest()?.handler(event), {
            ...latest()?.options,
            filter: (message) => !!latest() && (latest()?.options.filter?.(message) ?? true),
            signal,
          });
          update({ live: true });
          await subscription.closed;
          update({ live: false });
        } catch (error) {
          // The connection goes on being shown, so the state that it is merged into must have the error too.
          state = { ...state, live: false, error: error as Error };
          throw error;
        }
      },
      failed: (error, last = WAITING) => ({ ...last, live: false, error }),
    },
  );
  return shown ?? WAITING;
}
