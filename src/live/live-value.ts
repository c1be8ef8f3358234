// One value, such as settings or the result of a join, that is loaded again after each message or gap.
import { circularDeepEqual } from "fast-equals";
import { reasonOf, throwIfAborted } from "../core/async/abort.ts";
import { backoffMs, nextTask, sleep } from "../core/async/time.ts";
import type { Channels } from "../core/codecs/channel-types.ts";
import { ASYNC_DISPOSE } from "../core/dispatch/subscription.ts";
import { checkNumber } from "../core/errors.ts";
import type { Herald } from "../core/herald.ts";
import { resolveTiming, type TimingOptions } from "../core/timing.ts";
import type { Topic } from "../core/topics.ts";
import { listenForInvalidations, report } from "./invalidations.ts";
import { Listeners } from "./listeners.ts";
import type { LiveSource, LiveStatus } from "./source.ts";

export interface LiveValueOptions extends Pick<TimingOptions, "minBackoffMs" | "maxBackoffMs"> {
  /** The least time from the start of one load to the start of the next. Default: 0. */
  readonly minIntervalMs?: number | undefined;
  /** A reload waits up to this much longer, at random, so that viewers do not all load at once. Default: `minIntervalMs`. */
  readonly jitterMs?: number | undefined;
  /** Closes the value. If it has not loaded yet, `liveValue` rejects with the signal's reason. */
  readonly signal?: AbortSignal | undefined;
}

export interface LiveValue<Value> extends AsyncDisposable {
  /** The result of the last load that succeeded. */
  readonly value: Value;
  /** It is `stale` while disconnected, and from a message or gap until a load that began after it has succeeded. */
  readonly status: LiveStatus;
  /** Why the last load failed, or what closed it, such as `FORBIDDEN`. */
  readonly error: unknown;
  /** Reports each load whose result differs, deeply, from the one before. Returns a function that removes the listener. */
  on(event: "change", listener: (value: Value, previous: Value) => void): () => void;
  /** Reports each change of `status` or `error`. */
  on(event: "status", listener: (status: LiveStatus) => void): () => void;
  /** Stops reloading. `value` stays as it is. */
  close(): Promise<void>;
}

/** The signal aborts when the value is closed. */
export type Load<Value> = (signal: AbortSignal) => Value | Promise<Value>;

/**
 * Resolves once LISTEN is live and the first load has finished, and rejects if either fails. One load runs at a
 * time, and all that happens meanwhile leads to one more. A later failure goes to `onError` and is retried.
 */
export async function liveValue<Value, Typed extends Channels = Channels>(
  herald: Herald<Typed> | LiveSource,
  channel: Topic | readonly Topic[],
  load: Load<Value> | (() => Value | Promise<Value>),
  options: LiveValueOptions = {},
): Promise<LiveValue<Value>> {
  const { minBackoffMs, maxBackoffMs } = resolveTiming(options);
  const { minIntervalMs = 0, jitterMs = minIntervalMs } = options;
  checkNumber("minIntervalMs", minIntervalMs, 0);
  checkNumber("jitterMs", jitterMs, 0);
  throwIfAborted(options.signal);
  const listeners = new Listeners(herald);
  const closing = new AbortController();
  const { signal } = closing;
  let value: Value;
  let error: unknown;
  let shown: { status: LiveStatus; error?: unknown } = { status: "stale" };
  /** Whether something has happened that no load has begun after. */
  let outdated = false;
  let loading = true;
  let startedAt = 0;

  function showStatus(): void {
    const status = signal.aborted ? "closed" : outdated || loading || !herald.connected ? "stale" : "live";
    if (status === shown.status && error === shown.error) return;
    shown = { status, error };
    listeners.emit("status", status);
  }

  function end(cause?: unknown): void {
    if (signal.aborted) return;
    error = cause;
    closing.abort();
    stopStatus();
    options.signal?.removeEventListener("abort", close);
    showStatus();
  }

  async function close(): Promise<void> {
    end();
  }

  function startLoad(): Value | Promise<Value> {
    outdated = false;
    startedAt = performance.now();
    // A function whose first parameter has a default, such as a pool, must keep that default.
    return load.length ? load(signal) : (load as () => Value)();
  }

  async function refresh(): Promise<void> {
    loading = true;
    // Lets the rest of a batch of events be seen first.
    await undefined;
    for (let failures = 0; outdated && !signal.aborted; ) {
      const pauseMs = Math.max(startedAt + minIntervalMs - performance.now(), 0) + Math.random() * jitterMs;
      if (pauseMs) await sleep(pauseMs, signal);
      if (signal.aborted) return;
      try {
        const next = await startLoad();
        if (signal.aborted) return;
        const previous = value;
        error = undefined;
        failures = 0;
        if (!circularDeepEqual(next, previous)) {
          value = next;
          listeners.emit("change", next, previous);
        }
        showStatus();
      } catch (thrown) {
        if (signal.aborted) return;
        outdated = true;
        error = thrown;
        report(herald, thrown);
        showStatus();
        await sleep(backoffMs(++failures, minBackoffMs, maxBackoffMs), signal);
      }
    }
    loading = false;
    showStatus();
  }

  function seen(): void {
    outdated = true;
    if (!loading) refresh();
    showStatus();
  }

  // After a reconnect, the gap that it may bring has to be seen before the value can be called live.
  const stopStatus = herald.on("status", () =>
    herald.connected ? nextTask().then(showStatus) : showStatus(),
  );
  options.signal?.addEventListener("abort", close);
  try {
    await listenForInvalidations(herald as never, channel, signal, { seen, ended: end });
    value = await startLoad();
    throwIfAborted(options.signal);
  } catch (thrown) {
    end();
    throw options.signal?.aborted ? reasonOf(options.signal) : thrown;
  }
  loading = false;
  if (outdated) refresh();
  showStatus();

  return {
    get value() {
      return value;
    },
    get status() {
      return shown.status;
    },
    get error() {
      return shown.error;
    },
    on: listeners.on,
    close,
    [ASYNC_DISPOSE]: close,
  };
}
