// Joins a Gateway's parts: its clients on one side, and its link to the Hub on the other.
import type { Topic } from "../../src/core/topics.ts";
import { CloseCode } from "../../src/protocol/client-frames.ts";
import type { GatewayStats } from "../../src/protocol/reports.ts";
import type { Grant } from "../authorization.ts";
import { type DownFrame, LINK_CREDIT_BYTES } from "../link-frames.ts";
import { placeOf } from "../objects.ts";
import { Questions } from "../questions.ts";
import type { Settings } from "../settings.ts";
import type { Shelf } from "../shelf.ts";
import type { Client } from "./client.ts";
import { FanOut } from "./fan-out.ts";
import { HubLink, type SendUp } from "./hub-link.ts";
import { Ledger } from "./ledger.ts";
import { Requests } from "./requests.ts";
import { Roster } from "./roster.ts";
import { Subscriptions } from "./subscriptions.ts";

interface SwitchboardContext {
  readonly settings: Settings;
  readonly shelf: Shelf;
  dial(): Promise<Response>;
  authorize(token: string): Promise<Grant | null | undefined>;
}

/** With a page for each, this bounds what the Hub holds for a Gateway that is slow to read. */
const MAX_OUTSTANDING_QUESTIONS = 16;

export class Switchboard {
  readonly roster: Roster;
  readonly ledger: Ledger;
  readonly link: HubLink;
  readonly #subscriptions: Subscriptions;
  readonly #requests: Requests;
  readonly #fanOut: FanOut;
  readonly #questions = new Questions(MAX_OUTSTANDING_QUESTIONS);
  /** The open link, and how much of its text has been sent on since it was last given credit. */
  #open: { readonly send: SendUp; spent: number } | undefined;
  /** How far the Hub has sent the stream, which the sockets may not have been sent yet. */
  #received: string | undefined;
  #unwanted: Topic[] = [];
  #due = false;

  /** `restored` are the clients whose sockets outlived a hibernation. */
  constructor({ settings, shelf, dial, authorize }: SwitchboardContext, restored: Client[]) {
    const roster = new Roster(settings.publicChannels, {
      unwanted: (topic) => {
        // With no link there is nothing to keep: the next `hello` says all that is wanted.
        if (this.#open) this.#unwanted.push(topic);
        else this.link.use();
        this.#soon();
      },
      // The Hub forgets a Gateway only when that parks empty.
      emptied: () => void this.link.use(),
    });
    this.roster = roster;
    this.ledger = new Ledger(shelf);
    const { counts } = this.ledger.stored;
    const subscriptions = new Subscriptions(roster, counts, settings.maxSocketChannels);
    const fanOut = new FanOut(roster, counts, settings.maxBufferedBytes, () => this.#note());
    this.#subscriptions = subscriptions;
    this.#fanOut = fanOut;
    this.#requests = new Requests({
      settings,
      roster,
      subscriptions,
      fanOut,
      authorize,
      ask: (question, signal) => {
        this.link.use();
        return this.#questions.ask(question, { signal });
      },
    });
    this.link = new HubLink(
      {
        dial,
        opened: (send) => this.#opened(send),
        receive: (frame, bytes) => this.#receive(frame, bytes),
        ended: (parked) => this.#ended(parked),
        failed: () => this.#setUp(false),
        rest: () => (this.#isBusy() ? undefined : { empty: !roster.clients.size }),
      },
      settings.parkAfterMs,
    );
    this.#restore(restored);
  }

  join(client: Client, topics: readonly Topic[]): void {
    const { stored } = this.ledger;
    // With no sockets it was told nothing of the source, so what it remembers is stale.
    if (!this.roster.clients.size && this.link.parked) stored.up = true;
    stored.counts.connections++;
    this.roster.add(client);
    client.save();
    if (!stored.up) client.send({ type: "status", bridge: false });
    if (topics.length) this.#subscriptions.subscribe(client, undefined, topics);
    if (this.roster.clients.size === 1) this.link.use();
    this.#soon();
  }

  async receive(client: Client, data: string | ArrayBuffer): Promise<void> {
    await this.#requests.receive(client, data);
    this.#soon();
  }

  /** Moves idle cursors on. A socket that cannot be expected to ping is written to, which finds out a dead one. */
  advance(isMute: (client: Client) => boolean): void {
    const { stored } = this.ledger;
    const { cursor } = this.#fanOut;
    const frame = JSON.stringify({ type: "events", events: [], cursor });
    const moved = cursor !== stored.advanced;
    for (const client of this.roster.audience.clients) {
      if (!this.#fanOut.isSlow(client) && (moved || isMute(client))) client.send(frame);
    }
    // One that is not subscribed yet has no place in the stream.
    for (const client of this.roster.waiting) {
      if (!client.state.topics.length && isMute(client)) client.send({ type: "events", events: [] });
    }
    stored.advanced = cursor;
    if (moved) this.ledger.save();
  }

  stats(): GatewayStats {
    const { name, counts } = this.ledger.stored;
    let subscriptions = 0;
    for (const client of this.roster.clients.values()) {
      subscriptions += client.state.topics.length;
      this.roster.measure(client);
    }
    return {
      ...placeOf(name),
      sockets: this.roster.clients.size,
      channels: this.roster.channels,
      subscriptions,
      bufferedBytes: this.roster.bufferedBytes,
      queuedMessages: this.#fanOut.queued,
      linked: !this.link.parked,
      ...counts,
    };
  }

  #restore(clients: Client[]): void {
    for (const client of clients) this.roster.add(client);
    const { parked, cursor } = this.ledger.stored;
    this.#received = this.#fanOut.cursor = cursor;
    if (parked) return;
    // Its place is unknown, and going on from an older one would repeat messages. Resuming loses nothing.
    for (const client of clients)
      this.roster.close(client, CloseCode.restart, "The Gateway restarted. Connect again and resume.");
    this.link.use();
  }

  /** With the source away a subscription may wait for hours, and does so parked. */
  #isBusy(): boolean {
    const waits = this.roster.waiting.size > 0 && this.ledger.stored.up;
    return waits || this.#fanOut.queued > 0 || this.#questions.waiting > 0;
  }

  #note(): void {
    this.ledger.note(this.#fanOut.cursor, this.link.parked && !this.#fanOut.queued);
  }

  /** Tells the Hub what has changed, once the present event has been dealt with. */
  #soon(): void {
    if (this.#due) return;
    this.#due = true;
    queueMicrotask(() => {
      this.#due = false;
      const send = this.#unwanted.length || this.roster.waiting.size ? this.link.use() : undefined;
      if (send) this.#tell(send);
    });
  }

  #tell(send: SendUp): void {
    const dropped = this.#unwanted.filter((topic) => !this.roster.holders(topic));
    this.#unwanted = [];
    if (dropped.length) send({ type: "drop", topics: dropped });
    const topics = this.#subscriptions.beginSync();
    if (topics) send({ type: "sync", topics });
  }

  #opened(send: SendUp): void {
    this.#open = { send, spent: 0 };
    this.#unwanted = [];
    send({
      type: "hello",
      name: this.ledger.stored.name,
      cursor: this.#received,
      topics: this.roster.audience.topics,
    });
    this.#tell(send);
    this.#questions.connect(send);
    this.#note();
  }

  #ended(parked: boolean): void {
    this.#open = undefined;
    this.#subscriptions.abandonSync();
    this.#questions.connect(undefined);
    if (!parked) this.ledger.stored.counts.reconnects++;
    else if (this.#isBusy()) this.link.use();
    this.#note();
  }

  #receive(frame: DownFrame, bytes: number): void {
    const open = this.#open;
    if (frame.type === "answer") {
      this.#questions.answer(frame.id, frame);
      return;
    }
    if (frame.type === "status") {
      this.#setUp(frame.up);
      return;
    }
    const cursor = frame.type === "refused" ? undefined : frame.cursor;
    this.#received = cursor ?? this.#received;
    this.#fanOut.push(frame.type === "events" ? frame.events : [], cursor, () => {
      if (frame.type === "refused") this.#subscriptions.refuse(frame.topic, frame.code);
      // The `sync` of an ended link is asked again, and answered by the next.
      if (!open || open !== this.#open) return;
      if (frame.type === "synced") {
        this.#subscriptions.endSync(this.#fanOut.cursor, frame.durable);
        this.#soon();
      }
      if (frame.type === "events") open.spent += bytes;
      if (open.spent < LINK_CREDIT_BYTES / 4) return;
      open.send({ type: "credit", bytes: open.spent });
      open.spent = 0;
    });
  }

  #setUp(up: boolean): void {
    if (up === this.ledger.stored.up) return;
    this.ledger.stored.up = up;
    this.ledger.save();
    const frame = JSON.stringify({ type: "status", bridge: up });
    for (const client of this.roster.clients.values()) client.send(frame);
  }
}
