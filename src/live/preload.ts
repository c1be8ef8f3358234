// `preloadRows`: loads a channel's rows on a server, so that a browser can go on from them.
import { throwIfAborted } from "../core/async/abort.ts";
import { abortable, after, nextTask } from "../core/async/time.ts";
import type { Dispatcher } from "../core/dispatch/dispatcher.ts";
import { checkNumber, closedError, HeraldError } from "../core/errors.ts";
import type { InitialRows } from "./initial-rows.ts";
import { checkChannelName } from "./live-rows.ts";
import { RowCopy } from "./row-copy.ts";
import type { LiveSource } from "./source.ts";
import { markNumbers, unmarkNumbers } from "./written-numbers.ts";

/** A page is waiting, and the worker of live queries usually needs only a few milliseconds. */
const FIRST_PAUSE_MS = 2;

export interface PreloadOptions {
  /** How long to wait, so that a page does not hang while the database is down. Default: 10,000. */
  readonly timeoutMs?: number | undefined;
  /** Gives up, and rejects with the signal's reason. */
  readonly signal?: AbortSignal | undefined;
}

/**
 * The rows of a channel, with all that was committed before the call. It applies no access rule, so check first that
 * the user may see them. Fails as `liveRows` does, or with `TIMEOUT`.
 */
export async function preloadRows(
  source: LiveSource,
  channel: string,
  { timeoutMs = 10_000, signal }: PreloadOptions = {},
): Promise<InitialRows> {
  throwIfAborted(signal);
  checkChannelName(channel);
  checkNumber("timeoutMs", timeoutMs, 0);
  // A copy that is already open could be a moment behind a write that the caller has just made.
  const copy = new RowCopy(source as Dispatcher, channel, (text) => JSON.parse(markNumbers(text)));
  const late = `The rows of ${JSON.stringify(channel)} did not load in ${timeoutMs} ms. Check the database, or raise timeoutMs.`;
  const timer = after(timeoutMs, () => copy.close(new HeraldError("TIMEOUT", late)));
  const asking = new AbortController();
  let awaited: string | undefined;
  const loading = new Promise<InitialRows>((resolve, reject) => {
    const check = (): void => {
      const { status, cursor, table, description } = copy;
      if (status === "closed") reject(copy.error ?? closedError());
      else if (!cursor) return;
      else if (description?.catchUpTo && !awaited) {
        awaited = description.catchUpTo;
        copy.askAbout(awaited, asking.signal, FIRST_PAUSE_MS).catch(reject);
      } else if (!awaited || copy.txids.has(awaited)) {
        const rows = unmarkNumbers(JSON.stringify([...table.rows.values()]));
        resolve({ channel, cursor, rows, ...(description && { description }) });
      }
    };
    copy.listeners.add(() => () => void nextTask().then(check));
  });
  try {
    return await (signal ? abortable(loading, signal) : loading);
  } finally {
    clearTimeout(timer);
    asking.abort();
    copy.close();
  }
}
