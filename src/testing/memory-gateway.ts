// A driver that acts as a durable gateway does, on a log and rows in memory.
import type { GatewayConnection } from "../client/driver.ts";
import { formatCursor, parseCursor } from "../core/cursor.ts";
import type { ConnectContext, Driver, Entry, Page, PageRequest, Sink } from "../core/driver.ts";
import type { HeraldError } from "../core/errors.ts";
import { ROOM_PREFIX, type Topic, TopicMap, topicKey } from "../core/topics.ts";
import { roomOf } from "../protocol/rooms.ts";
import { MemoryRooms } from "./memory-rooms.ts";
import { MemoryRows } from "./memory-rows.ts";

const LOG = "test";

export class MemoryGateway implements Driver {
  readonly cursors = true;
  readonly patterns = true;
  readonly durable = true;
  readonly rows: MemoryRows = new MemoryRows();
  readonly rooms: MemoryRooms = new MemoryRooms((channel, rows) => this.setRows(channel, rows, ["id"]));
  /** While it is set, no connection can be made. */
  isDown = false;
  #transactions = 0;
  readonly #log: Entry[] = [];
  readonly #refusals = new Map<string, HeraldError>();
  /** One client uses it, so there is at most one connection. */
  #open: { sink: Sink; topics: TopicMap<Topic> } | undefined;

  get #head(): string {
    return formatCursor(LOG, this.#log.length);
  }

  async connect(sink: Sink, { signal }: ConnectContext): Promise<GatewayConnection> {
    if (this.isDown) throw new Error("the test client is offline until reconnect()");
    const topics = new TopicMap<Topic>();
    this.#open = { sink, topics };
    return {
      socket: this.rooms.open(signal),
      listen: async (wanted) => {
        // As over a network, no answer comes before the call has returned.
        await undefined;
        for (const topic of wanted) {
          const refusal = this.#refusals.get(topicKey(roomOf(topic) ?? topic));
          if (refusal) sink.refuse(topic, refusal);
          else topics.set(topic, topic);
        }
        sink.advance(this.#head);
      },
      async unlisten(unwanted) {
        await undefined;
        for (const topic of unwanted) topics.delete(topic);
      },
      async ping() {},
      async close() {},
      read: async (wanted, after, limit, until) => this.#read({ topics: wanted, after, limit, until }),
      beforeLast: async (channel) => {
        const index = this.#log.findLastIndex(
          (entry) => entry.type === "message" && entry.channel === channel,
        );
        return index < 0 ? undefined : formatCursor(LOG, index);
      },
      rows: async ({ channel, txid }) => ({ rows: txid ? "[]" : this.rows.page(channel), fence: this.#head }),
    };
  }

  /** Replaces a channel's rows in one transaction, and gives its id. */
  setRows(channel: string, rows: readonly object[], key: readonly string[], isOrdered = false): string {
    const txid = `${++this.#transactions}`;
    this.publish(channel, this.rows.replace(channel, rows, key, txid, isOrdered));
    return txid;
  }

  /** Appends the messages of one transaction. */
  publish(channel: string, payloads: readonly string[]): void {
    for (const [index, payload] of payloads.entries()) {
      const continues = index < payloads.length - 1 && { continues: true as const };
      this.append({ type: "message", channel, payload, id: `${this.#log.length + 1}`, ...continues });
    }
  }

  append(entry: Entry): void {
    const logged = { ...entry, cursor: formatCursor(LOG, this.#log.length + 1) };
    this.#log.push(logged);
    if (!this.#open) return;
    const { sink, topics } = this.#open;
    for (const heard of heardBy(topics, logged)) sink.deliver(heard);
    sink.advance(logged.cursor);
  }

  /** With no error, the topic is allowed again. */
  setRefusal(topic: Topic, error: HeraldError | undefined): void {
    if (!error) {
      this.#refusals.delete(topicKey(topic));
      return;
    }
    this.#refusals.set(topicKey(topic), error);
    this.#open?.sink.refuse(topic, error);
    if (typeof topic === "string") this.#open?.sink.refuse(ROOM_PREFIX + topic, error);
  }

  drop(): void {
    this.#open?.sink.lost(new Error("disconnect() was called"));
    this.#open = undefined;
  }

  #read({ topics: wanted, after, limit, until }: PageRequest): Page {
    const last = parseCursor(until ?? "")?.seq ?? this.#log.length;
    const from = parseCursor(after);
    if (from?.log !== LOG || from.seq > this.#log.length)
      return {
        entries: [{ type: "gap", reason: "expired", cursor: until ?? this.#head }],
        cursor: until ?? this.#head,
        more: false,
      };
    const topics = new TopicMap<Topic>();
    for (const topic of wanted) topics.set(topic, topic);
    const end = Math.min(from.seq + limit, last);
    const entries = this.#log.slice(from.seq, end).flatMap((entry) => heardBy(topics, entry));
    return { entries, cursor: formatCursor(LOG, end), more: end < last };
  }
}

/** A copy of `entry` as a listener of `topics` gets it, if it does. A gap on a channel reaches its patterns too. */
function heardBy(topics: TopicMap<Topic>, entry: Entry): Entry[] {
  if (entry.type === "message") return topics.match(entry.channel).length ? [{ ...entry }] : [];
  const told = entry.topics?.flatMap((channel) => topics.match(channel as string));
  return told?.length === 0 ? [] : [{ ...entry, topics: told }];
}
