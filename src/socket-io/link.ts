// One server's link to its cluster: a dispatcher on the log, which all its namespaces share.
import { randomBytes } from "node:crypto";
import { setMaxListeners } from "node:events";
import { backoffMs, settlesWithin, sleep } from "../core/async/time.ts";
import { textCodec } from "../core/codecs/codecs.ts";
import { openDispatcher } from "../core/dispatch/dispatcher.ts";
import { HeraldError, messageOf } from "../core/errors.ts";
import type { Herald, Subscription } from "../core/herald.ts";
import type { Timing } from "../core/timing.ts";
import type { SqlDriver } from "../drivers/sql-driver.ts";
import { logDriver } from "../log/driver.ts";
import { MAX_UNSENT_BYTES } from "./bundles.ts";
import { LogWriter } from "./log-writer.ts";
import { encode, type ServerMessage } from "./messages.ts";
import { isDisposable, SideChannel } from "./side-channel.ts";
import { Stream } from "./stream.ts";

export interface LinkOptions {
  readonly channel: string;
  readonly timing: Timing;
  report(error: unknown): void;
}

/** A namespace's adapter, as the link sees it. */
export interface Member {
  /** Takes a message of its namespace, its own included. One from the log has an offset. */
  receive(message: ServerMessage, offset?: string): void;
  /** Messages are missing here. */
  gap(): void;
  /** The connection is up, for the first time or again. */
  connected(): void;
}

/** How long closing waits for what is still to be written. */
const CLOSE_TIMEOUT_MS = 5_000;

export class Link {
  readonly channel: string;
  readonly report: (error: unknown) => void;
  /** Resolves once every later message will arrive, or the link has closed. */
  ready: Promise<void>;
  readonly #members = new Map<string, Member>();
  readonly #ended = new AbortController();
  readonly #side: SideChannel;
  readonly #writer: LogWriter;
  readonly #herald: Promise<Herald>;
  readonly #stream: Stream;
  #subscription: Subscription | undefined;
  #isConnected = false;
  #closing: Promise<void> | undefined;

  constructor(sql: SqlDriver, { channel, timing, report }: LinkOptions) {
    const { signal } = this.#ended;
    const sender = randomBytes(9).toString("base64url");
    setMaxListeners(Infinity, signal);
    this.channel = channel;
    this.report = report;
    this.#side = new SideChannel(sql, channel, sender, (message) => this.#route(message));
    this.#stream = new Stream(
      { message: (message, offset) => this.#route(message, offset), gap: (cause) => this.#gap(cause) },
      { after: "", skip: 0 },
    );
    const options = { ...timing, lazy: true, onError: report, channels: { ">": textCodec() } };
    this.#herald = openDispatcher(logDriver(this.#side.driver), options);
    this.ready = this.#subscribe(timing);
    const { ready } = this;
    this.#writer = new LogWriter({ query: sql.query, sender, channel, timing, ready, signal, report });
  }

  get closed(): boolean {
    return !!this.#closing;
  }

  /** While it is cut off, a server forgets the others, and would take its own answers for those of the cluster. */
  get cutOffError(): HeraldError | undefined {
    if (this.#isConnected) return undefined;
    const message =
      "This Socket.IO server is not connected to Postgres, so it could not ask the other servers.";
    return new HeraldError("CONNECTION_FAILED", `${message} Try again later.`);
  }

  /** The live stream, with its place brought up to date. */
  get stream(): Stream {
    this.#stream.advance(this.#subscription?.cursor);
    return this.#stream;
  }

  join(namespace: string, member: Member): void {
    this.#members.set(namespace, member);
  }

  /** When the last member has left, it writes what is waiting and disconnects. */
  async leave(namespace: string, member: Member): Promise<void> {
    if (this.#members.get(namespace) === member) this.#members.delete(namespace);
    if (!this.#members.size) this.#closing ??= this.#close();
    await this.#closing;
  }

  /** Throws `PAYLOAD_TOO_LARGE`, or whatever JSON does for a value that it cannot write. */
  send(message: ServerMessage): void {
    const text = encode(message);
    if (text.length > MAX_UNSENT_BYTES) {
      throw new HeraldError(
        "PAYLOAD_TOO_LARGE",
        `A Socket.IO packet has ${text.length} bytes once encoded, and the limit is ${MAX_UNSENT_BYTES}. ` +
          "Store it elsewhere and send its address.",
      );
    }
    if (!isDisposable(message)) this.write(text);
    else if (this.#isConnected) this.#side.send(text);
  }

  /** Queues text for the log, behind all that was sent before. See `LogWriter`. */
  write(text: string, channel?: string): void {
    if (!this.#ended.signal.aborted) this.#writer.write(text, channel);
    else this.report(new HeraldError("CLOSED", "A Socket.IO message was not sent. Emit before io.close()."));
  }

  async listen(channels: string | string[], since: string, signal?: AbortSignal): Promise<Subscription> {
    return (await this.#herald).listen(channels, { since, signal });
  }

  /** A cursor from which a subscription gets the last message of each channel that has one, and all later ones. */
  async cursorBeforeLast(channels: string[]): Promise<string> {
    const now = this.stream.place.after;
    const [row] = await this.#side.driver.query<{ cursor: string | null }>(
      `select herald.cursor_at(min(herald.last_on(channel)) - 1) as cursor
       from json_array_elements_text($1::text::json) channel`,
      [JSON.stringify(channels)],
    );
    return row?.cursor ?? now;
  }

  /** The dispatcher waits for a database or a schema by itself. This also waits for a grant. */
  async #subscribe(timing: Timing): Promise<void> {
    const { signal } = this.#ended;
    const herald = await this.#herald;
    let reported: string | undefined;
    for (let failures = 1; !this.#subscription; failures++) {
      try {
        this.#subscription = await herald.listen(this.channel, (event) => this.#stream.read(event));
      } catch (error) {
        if (signal.aborted) return;
        if (reported !== messageOf(error)) this.report(error);
        reported = messageOf(error);
        await sleep(backoffMs(failures, timing.minBackoffMs, timing.maxBackoffMs), signal);
      }
    }
    this.#stream.advance(this.#subscription.cursor);
    const unwatch = herald.on("status", ({ state }) => this.#setConnected(state === "reconnected"));
    this.#setConnected(true);
    // The dispatcher reports the error that ends a subscription, such as a grant that was taken back.
    this.#subscription.closed.catch(() => {
      unwatch();
      this.#subscription = undefined;
      this.ready = this.#subscribe(timing);
      this.#gap("it may no longer read the log");
    });
  }

  #setConnected(isConnected: boolean): void {
    this.#isConnected = isConnected;
    if (isConnected) for (const member of this.#members.values()) member.connected();
  }

  /** A listener of the user's may throw, and the rest of the bundle must still be delivered. */
  #route(message: ServerMessage, offset?: string): void {
    try {
      if ("nsp" in message) this.#members.get(message.nsp)?.receive(message, offset);
    } catch (error) {
      this.report(error);
    }
  }

  #gap(cause: string): void {
    this.report(
      new HeraldError(
        "CONNECTION_FAILED",
        `This Socket.IO server has missed messages, because ${cause}. ` +
          "Its clients will reconnect with recovered set to false, and should then load their state again.",
      ),
    );
    for (const member of this.#members.values()) member.gap();
  }

  async #close(): Promise<void> {
    if (!(await settlesWithin(this.#writer.drained(), CLOSE_TIMEOUT_MS))) {
      this.report(
        new HeraldError(
          "TIMEOUT",
          `The Socket.IO server closed with messages that Postgres did not take in ${CLOSE_TIMEOUT_MS} ms. ` +
            "They may be lost. If you passed a pool, await io.close() before you end it.",
        ),
      );
    }
    this.#ended.abort();
    await (await this.#herald).close();
  }
}
