// Carries heartbeats and volatile packets by NOTIFY, so that they stay out of the log. Any of them may be lost.
import { MessageType } from "socket.io-adapter";
import type { Entry } from "../core/driver.ts";
import { MAX_NOTIFY_PAYLOAD_BYTES } from "../drivers/notify-limits.ts";
import type { SqlDriver } from "../drivers/sql-driver.ts";
import { BundleJoiner, toPayloads } from "./bundles.ts";
import type { ServerMessage } from "./messages.ts";

/** With this much on its way to Postgres, further messages are dropped. */
const MAX_UNDERWAY_BYTES = 4 * 1024 * 1024;

export const isDisposable = (message: ServerMessage): boolean =>
  message.type === MessageType.INITIAL_HEARTBEAT ||
  message.type === MessageType.HEARTBEAT ||
  (message.type === MessageType.BROADCAST && !!message.data.opts.flags?.volatile);

export class SideChannel {
  /** The given driver, except that each of its connections also listens for this channel's notifications. */
  readonly driver: SqlDriver;
  readonly #channel: string;
  readonly #sender: string;
  readonly #hear: (message: ServerMessage) => void;
  readonly #joiner = new BundleJoiner();
  #bundles = 0;
  #underwayBytes = 0;

  constructor(sql: SqlDriver, channel: string, sender: string, hear: (message: ServerMessage) => void) {
    this.#channel = channel;
    this.#sender = sender;
    this.#hear = hear;
    this.driver = {
      ...sql,
      connect: async (sink, context) => {
        const deliver = (entry: Entry): void =>
          entry.type === "message" && entry.channel === channel
            ? this.#receive(entry.payload)
            : sink.deliver(entry);
        const connection = await sql.connect({ ...sink, deliver }, context);
        // The connection runs its calls in order, so this is done before the log's reader is ready.
        connection.listen([channel]).catch(sink.lost);
        return connection;
      },
    };
  }

  /** Sends an encoded message. */
  send(text: string): void {
    if (this.#underwayBytes > MAX_UNDERWAY_BYTES) return;
    this.#underwayBytes += text.length;
    const payloads = toPayloads(this.#sender, ++this.#bundles, text, MAX_NOTIFY_PAYLOAD_BYTES);
    const sends = payloads.map((payload) => this.driver.notify?.(this.#channel, payload, {}));
    void Promise.allSettled(sends).then(() => {
      this.#underwayBytes -= text.length;
    });
  }

  /** Any role can notify, so nothing that needs the log's grants is taken from here, and the rest is ignored. */
  #receive(payload: string): void {
    let messages: ServerMessage[];
    try {
      messages = this.#joiner.add(payload)?.messages.filter(isDisposable) ?? [];
    } catch {
      return;
    }
    for (const message of messages) this.#hear(message);
  }
}
