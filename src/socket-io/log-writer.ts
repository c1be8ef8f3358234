// Writes one server's messages to the log in order, in bundles, and tries again until Postgres has taken each.
import { abortable, backoffMs, settlesWithin, sleep } from "../core/async/time.ts";
import { HeraldError, messageOf, toHeraldError } from "../core/errors.ts";
import type { Timing } from "../core/timing.ts";
import type { Query } from "../drivers/sql-driver.ts";
import { MAX_LOG_PAYLOAD_BYTES, publish } from "../log/publish.ts";
import { MAX_UNSENT_BYTES, toPayloads } from "./bundles.ts";
import { encode } from "./messages.ts";

export interface WriterOptions {
  readonly query: Query;
  readonly sender: string;
  readonly channel: string;
  readonly timing: Timing;
  /** Nothing is written before this, so that the server hears all its own messages. */
  readonly ready: Promise<void>;
  readonly signal: AbortSignal;
  report(error: unknown): void;
}

interface Unsent {
  /** Set for a payload that goes as it is to a channel of its own. */
  readonly channel: string | undefined;
  readonly text: string;
}

/** A statement takes no more messages once it has this much. */
const STATEMENT_BYTES = 256 * 1024;

export class LogWriter {
  readonly #options: WriterOptions;
  #unsent: Unsent[] = [];
  #unsentBytes = 0;
  #bundles = 0;
  #running: Promise<void> | undefined;

  constructor(options: WriterOptions) {
    this.#options = options;
  }

  /** Resolves once nothing waits to be written. */
  async drained(): Promise<void> {
    await this.#running;
  }

  /** Queues an encoded message for the cluster, or with `channel` a payload for that channel. */
  write(text: string, channel?: string): void {
    if (this.#unsentBytes + text.length > MAX_UNSENT_BYTES) this.#dropUnsent();
    this.#unsent.push({ channel, text });
    this.#unsentBytes += text.length;
    this.#running ??= this.#run();
  }

  #dropUnsent(): void {
    this.#options.report(
      new HeraldError(
        "LIMIT_EXCEEDED",
        `Over ${MAX_UNSENT_BYTES} bytes of Socket.IO messages were waiting for Postgres, and have been dropped. ` +
          "Every client will reconnect with recovered set to false. Check the database, or emit less.",
      ),
    );
    this.#unsent = [{ channel: undefined, text: encode({ type: "lost" }) }];
    this.#unsentBytes = 0;
  }

  async #run(): Promise<void> {
    const { ready, signal, sender, channel } = this.#options;
    await ready;
    while (this.#unsent.length && !signal.aborted) {
      const batch = this.#takeBatch();
      const text = batch.flatMap((each) => (each.channel ? [] : each.text)).join();
      const parts = text ? toPayloads(sender, ++this.#bundles, text, MAX_LOG_PAYLOAD_BYTES) : [];
      const others = batch.filter((each) => each.channel);
      // One statement, so that the parts of a bundle lie together in the log. The bundle comes last, because it may
      // hold the answer that tells another server that a session has been saved.
      await this.#insist(
        [...others.map((each) => each.channel as string), ...parts.map(() => channel)],
        [...others.map((each) => each.text), ...parts],
      );
    }
    this.#running = undefined;
  }

  #takeBatch(): Unsent[] {
    let bytes = 0;
    const last = this.#unsent.findIndex(({ text }) => {
      bytes += text.length;
      return bytes >= STATEMENT_BYTES;
    });
    this.#unsentBytes = Math.max(this.#unsentBytes - bytes, 0);
    return this.#unsent.splice(0, last < 0 ? Infinity : last + 1);
  }

  /** A statement that got no answer may have committed, or may yet. Readers know the repeat by its number. */
  async #insist(channels: string[], payloads: string[]): Promise<void> {
    const { query, timing, signal, report } = this.#options;
    let deadlineMs = timing.heartbeatTimeoutMs;
    let reported: string | undefined;
    for (let failures = 1; !signal.aborted; failures++) {
      try {
        const writing = abortable(publish(query, channels, payloads), signal);
        if (await settlesWithin(writing, deadlineMs)) return await writing;
        // A database that is only slow must get the time to finish.
        deadlineMs *= 2;
        throw new Error("Postgres gave no answer");
      } catch (cause) {
        if (signal.aborted) return;
        const what = "Could not write Socket.IO messages to the log, and will try again";
        if (reported !== messageOf(cause)) report(toHeraldError(cause, "CONNECTION_FAILED", what));
        reported = messageOf(cause);
      }
      await sleep(backoffMs(failures, timing.minBackoffMs, timing.maxBackoffMs), signal);
    }
  }
}
