// Keeps one connection alive: a deadline on opening it, a heartbeat on it, and jittered backoff after it.
import { abortWith, throwIfAborted } from "../async/abort.ts";
import { abortable, after, backoffMs, sleep, type Timer } from "../async/time.ts";
import { closedError, type HeraldError, toHeraldError } from "../errors.ts";
import { resolveTiming, type Timing, type TimingOptions } from "../timing.ts";

/** The least that a supervised connection can do. */
export interface Pingable {
  ping(): Promise<void>;
  close(): Promise<void>;
}

/** One connection's life. Each has its own, so what a stale connection says reaches nobody. */
export interface Attempt {
  /** Aborts, with a `HeraldError`, when the connection is lost or the supervisor closes. */
  readonly signal: AbortSignal;
  /** Gives the connection up. */
  lose(error: unknown): void;
  /** Set it on any traffic: a connection that is busy is not dead, however late its ping's reply. */
  heard: boolean;
}

interface Supervised<L extends Pingable> {
  /** Opens a connection, under `connectTimeoutMs`. */
  open(attempt: Attempt): Promise<L>;
  /** Makes it ready for use, under the heartbeat. A rejection fails the attempt, and the backoff grows. */
  prepare?(link: L, attempt: Attempt): Promise<void>;
  /** It is ready. */
  up?(link: L, attempt: Attempt): void;
  /** A ready connection was lost. Not called for `close`. */
  down?(error: HeraldError): void;
  /** An attempt failed and will be retried. Not called again while the reason stays the same. */
  failed?(error: HeraldError): void;
  /** Replaces the backoff before retry number `failures`. */
  pauseMs?(failures: number): number;
}

/** After a stall, timers run before the socket is read. This lets a reply that has arrived be seen. */
const GRACE_MS = 50;

export class Supervisor<L extends Pingable> {
  readonly #work: Supervised<L>;
  readonly #timing: Timing;
  #closed: HeraldError | undefined;
  #attempt: Attempt | undefined;
  #wake: (() => void) | undefined;
  #running: Promise<void> | undefined;

  constructor(work: Supervised<L>, timing: TimingOptions) {
    this.#work = work;
    this.#timing = resolveTiming(timing);
  }

  /**
   * Resolves when the first connection is ready. If that attempt fails, it rejects and the supervisor stops,
   * unless `retry` is set. It rejects with `CLOSED` if `close` comes first.
   */
  start(retry: boolean): Promise<void> {
    return new Promise((resolve, reject) => {
      this.#running = this.#run(retry, resolve).then(reject);
    });
  }

  /** Ends a backoff early, or checks a connection now. For when the network may have changed. */
  wake(): void {
    this.#wake?.();
  }

  /** Stops for good, and resolves once the connection is freed. */
  async close(): Promise<void> {
    this.#closed ??= closedError();
    this.#attempt?.lose(this.#closed);
    this.wake();
    await this.#running;
  }

  /** Resolves with the reason why it stopped. */
  async #run(retry: boolean, started: () => void): Promise<HeraldError> {
    const work = this.#work;
    const { minBackoffMs, maxBackoffMs, connectTimeoutMs } = this.#timing;
    let failures = 0;
    let reported: string | undefined;
    let freeing: Promise<unknown> | undefined;
    let error: HeraldError | undefined;
    while (!this.#closed) {
      const controller = new AbortController();
      const { signal } = controller;
      const lose = (cause: unknown): void =>
        abortWith(controller, toHeraldError(cause, "CONNECTION_FAILED", "The connection failed"));
      const attempt: Attempt = { signal, lose, heard: false };
      this.#attempt = attempt;
      const deadline = after(connectTimeoutMs, () => lose(`no answer in ${connectTimeoutMs} ms`));
      const opening = (async () => work.open(attempt))();
      let link: L | undefined;
      let ready = false;
      try {
        link = await abortable(opening, signal);
        clearTimeout(deadline);
        this.#beat(link, attempt);
        await abortable(Promise.resolve(work.prepare?.(link, attempt)), signal);
        throwIfAborted(signal);
        ready = retry = true;
        failures = 0;
        reported = undefined;
        started();
        work.up?.(link, attempt);
        await abortable(new Promise(() => {}), signal);
      } catch (cause) {
        lose(cause);
      }
      clearTimeout(deadline);
      error = signal.reason as HeraldError;
      // Also frees a connection that opens after its deadline. A dead one's close must not delay the next.
      const closing = opening.then((opened) => opened.close()).catch(() => {});
      if (link) freeing = Promise.all([freeing, closing]).then(() => {});
      if (this.#closed || !retry) break;
      if (ready) work.down?.(error);
      else if (reported !== error.message) {
        reported = error.message;
        work.failed?.(error);
      }
      const pause = new AbortController();
      this.#wake = () => pause.abort();
      failures++;
      if (this.#closed) break;
      await sleep(work.pauseMs?.(failures) ?? backoffMs(failures, minBackoffMs, maxBackoffMs), pause.signal);
    }
    await freeing;
    return this.#closed ?? (error as HeraldError);
  }

  #beat(link: L, attempt: Attempt): void {
    const { heartbeatMs, heartbeatTimeoutMs } = this.#timing;
    let timer: Timer | undefined;
    let waiting = false;
    const schedule = (ms: number, step: () => void): void => {
      clearTimeout(timer);
      if (!attempt.signal.aborted) timer = after(ms, step);
    };
    const watch = (): void => {
      attempt.heard = false;
      schedule(heartbeatTimeoutMs, () => schedule(GRACE_MS, judge));
    };
    const judge = (): void => (attempt.heard ? watch() : attempt.lose(`silent for ${heartbeatTimeoutMs} ms`));
    const ping = (): void => {
      if (waiting) return;
      waiting = true;
      watch();
      (async () => link.ping())().then(() => {
        waiting = false;
        schedule(heartbeatMs, ping);
      }, attempt.lose);
    };
    this.#wake = ping;
    attempt.signal.addEventListener("abort", () => clearTimeout(timer));
    schedule(heartbeatMs, ping);
  }
}
