// One value, such as settings or flags, that is loaded again after each message or gap.
import { circularDeepEqual } from "fast-equals";
import type { Channels } from "../core/channel-types.ts";
import { HeraldError } from "../core/errors.ts";
import type { Herald } from "../core/herald.ts";
import { ASYNC_DISPOSE } from "../core/subscription.ts";
import { resolveTiming, type TimingOptions } from "../core/supervisor.ts";
import { backoffMs, sleep } from "../core/time.ts";
import type { Topic } from "../core/topics.ts";
import { listenForInvalidations, report } from "./invalidations.ts";

export interface LiveValue<Value> extends AsyncDisposable {
  /** The result of the last load that succeeded. */
  readonly value: Value;
  /** Reports each load whose result differs, deeply, from the one before. Returns its undo. */
  on(event: "change", listener: (value: Value, previous: Value) => void): () => void;
  /** Stops reloading. `value` stays as it is. */
  close(): Promise<void>;
}

/**
 * Resolves once LISTEN is live and the first load has finished, and rejects if either fails. One load runs at a
 * time, and all that happens meanwhile leads to one more. A later failure goes to `onError` and is retried.
 */
export async function liveValue<Value, Typed extends Channels>(
  herald: Herald<Typed>,
  channel: Topic | readonly Topic[],
  load: () => Value | Promise<Value>,
  options: Pick<TimingOptions, "minBackoffMs" | "maxBackoffMs"> = {},
): Promise<LiveValue<Value>> {
  const { minBackoffMs, maxBackoffMs } = resolveTiming(options);
  const listeners = new Set<(value: Value, previous: Value) => void>();
  const closing = new AbortController();
  const { signal } = closing;
  const close = async (): Promise<void> => closing.abort();
  let value: Value;
  let stale = false;
  let loading = true;

  function replace(next: Value): void {
    const previous = value;
    if (signal.aborted || circularDeepEqual(next, previous)) return;
    value = next;
    for (const listener of [...listeners]) {
      (async () => listener(next, previous))().catch((error) => report(herald, error));
    }
  }

  async function refresh(): Promise<void> {
    loading = true;
    // Lets the rest of a batch of events be seen first.
    await undefined;
    for (let failures = 0; stale && !signal.aborted; ) {
      stale = false;
      try {
        replace(await load());
        failures = 0;
      } catch (error) {
        stale = true;
        report(herald, error);
        await sleep(backoffMs(++failures, minBackoffMs, maxBackoffMs), signal);
      }
    }
    loading = false;
  }

  function seen(): void {
    stale = true;
    if (!loading) refresh();
  }

  await listenForInvalidations(herald as never, channel, signal, { seen, ended: close });
  try {
    value = await load();
  } catch (error) {
    await close();
    throw error;
  }
  refresh();

  return {
    get value() {
      return value;
    },
    on(event, listener) {
      if (event !== "change") throw new HeraldError("INVALID_OPTION", 'The only event is "change".');
      listeners.add(listener);
      return () => void listeners.delete(listener);
    },
    close,
    [ASYNC_DISPOSE]: close,
  };
}
