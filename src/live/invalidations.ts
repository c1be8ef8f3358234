// The subscription under a cache or a live value, which no setting of the dispatcher can make miss an event.
import type { HeraldEvent } from "../core/events.ts";
import type { Herald, Subscription } from "../core/herald.ts";
import type { Topic } from "../core/topics.ts";

/** Passes an error to the dispatcher's `onError`. */
export function report(herald: object, error: unknown): void {
  ((herald as { report?: (error: unknown) => void }).report ?? console.error)(error);
}

/** Resolves once LISTEN is live. `seen` then gets each event, and `ended` is called with the error, if any, that ended them. */
export async function listenForInvalidations(
  herald: Pick<Herald, "listen">,
  topics: Topic | readonly Topic[],
  signal: AbortSignal,
  calls: { seen(event: HeraldEvent): void; ended(error?: unknown): void },
): Promise<void> {
  // Not a handler, because middleware could delay or swallow a call.
  const subscription: Subscription = await herald.listen(topics, {
    signal,
    bufferSize: Infinity,
    gapOnReconnect: true,
    // A filter sees a message as it is routed, so other listeners do not find the old value while they handle it.
    filter(message) {
      calls.seen(message);
      return false;
    },
  });
  const read = async (): Promise<void> => {
    for await (const gap of subscription) calls.seen(gap);
  };
  read().then(calls.ended, (error) => {
    report(herald, error);
    calls.ended(error);
  });
}
