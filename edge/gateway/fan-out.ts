// Sends the stream on to the sockets: at once when traffic is light, and in ever larger frames as it grows.
import type { Entry } from "../../src/core/driver.ts";
import { after, type Timer } from "../../src/core/time.ts";
import { PAGE_BYTES } from "../../src/protocol/bridge-frames.ts";
import { CloseCode } from "../../src/protocol/client-frames.ts";
import type { GatewayCounts } from "../../src/protocol/reports.ts";
import type { Group, Share } from "./audience.ts";
import type { Client } from "./client.ts";
import type { Roster } from "./roster.ts";

/** A place in the stream at which something is to happen, once all before it has been sent. */
interface Mark {
  readonly type: "mark";
  readonly cursor: string | undefined;
  readonly run: () => void;
}

/**
 * What sending costs the runtime, a little overstated. A round is followed by a pause that long, in which the next
 * gathers. It is reckoned and not timed, because a Worker's clock stands still while its code runs.
 */
const MS_PER_FRAME = 0.025;
const MS_PER_BYTE = 1 / 400_000;
/**
 * While messages keep coming, the frames' share of the pause is this many times their cost, but longer by at most this
 * much. Fewer and fuller frames leave time for joins, and spare the clients too, whose cost is also per frame.
 */
const STRETCH = 4;
const MAX_STRETCH_MS = 75;
/** Each socket gets its own copy of a frame, so this bounds the memory that one round takes. */
const ROUND_BYTES = 16 * 1024 * 1024;
/** When all sockets together hold more than this, each is allowed only a part of its usual limit. */
const CROWDED_BYTES = 48 * 1024 * 1024;
const CROWDED_SHARE = 1 / 16;

const OVERFLOW = JSON.stringify({ type: "events", events: [{ type: "gap", reason: "overflow" }] });

export class FanOut {
  /** How far the sockets have been sent the stream. */
  cursor: string | undefined;
  readonly #roster: Roster;
  readonly #counts: GatewayCounts;
  readonly #maxBufferedBytes: number;
  readonly #sent: () => void;
  #queue: (Entry | Mark)[] = [];
  #pause: Timer | undefined;
  /** Whether the last pause ended with something waiting. */
  #busy = false;
  #running = false;

  /** `sent` runs after each round. */
  constructor(roster: Roster, counts: GatewayCounts, maxBufferedBytes: number, sent: () => void) {
    this.#roster = roster;
    this.#counts = counts;
    this.#maxBufferedBytes = maxBufferedBytes;
    this.#sent = sent;
  }

  get queued(): number {
    return this.#queue.length;
  }

  /** Queues `entries`, after which the stream stands at `cursor` and `run` is called. */
  push(entries: readonly Entry[], cursor: string | undefined, run: () => void): void {
    for (const entry of entries) this.#queue.push(entry);
    this.#queue.push({ type: "mark", cursor, run });
    this.#run();
  }

  /** Whether `client` has more unread than it may. A runtime with no `bufferedAmount` finds nobody slow. */
  isSlow(client: Client): boolean {
    const crowded = this.#roster.bufferedBytes > CROWDED_BYTES;
    return this.#roster.measure(client) > this.#maxBufferedBytes * (crowded ? CROWDED_SHARE : 1);
  }

  closeSlow(client: Client): void {
    this.#counts.slowCloses++;
    this.#roster.close(
      client,
      CloseCode.slow,
      "The socket was not read fast enough. Connect again and resume.",
    );
  }

  #run(): void {
    if (this.#running) return;
    this.#running = true;
    try {
      while (!this.#pause && this.#queue.length) this.#round();
    } finally {
      this.#running = false;
    }
  }

  #round(): void {
    const shares = new Map<Group, Share>();
    const marks: Mark[] = [];
    let bytes = 0;
    let payloadBytes = 0;
    let taken = 0;
    for (const item of this.#queue) {
      if (item.type === "mark") marks.push(item);
      else if (bytes >= ROUND_BYTES || payloadBytes >= PAGE_BYTES) break;
      else bytes += this.#roster.audience.share(item, shares);
      if (item.type === "message") payloadBytes += item.payload.length;
      this.cursor = item.cursor ?? this.cursor;
      taken++;
    }
    this.#queue = this.#queue.slice(taken);

    const before = this.#counts.frames;
    const now = Date.now();
    for (const [group, share] of shares) this.#send(group, share, now);
    // A mark may thus run later in the stream than it stood, never earlier, and splits no frame.
    for (const { run } of marks) run();

    const framesMs = (this.#counts.frames - before) * MS_PER_FRAME;
    const costMs = framesMs + bytes * MS_PER_BYTE;
    if (costMs >= 1) {
      // What is left in the queue fills the next frames already.
      const stretchMs =
        this.#busy && !this.#queue.length ? Math.min(framesMs * (STRETCH - 1), MAX_STRETCH_MS) : 0;
      this.#pause = after(costMs + stretchMs, () => {
        this.#pause = undefined;
        this.#busy = this.#queue.length > 0;
        this.#run();
      });
    }
    this.#sent();
  }

  #send(group: Group, { texts, packed, gaps }: Share, now: number): void {
    const counts = this.#counts;
    const frameOf = (events: string): string =>
      `{"type":"events","events":[${events}],"cursor":${JSON.stringify(this.cursor)}}`;
    const packedFrame = packed && frameOf("") + packed;
    let plainFrame: string | undefined;
    const messages = texts.length - gaps.length;
    let reached = 0;
    for (const client of group.clients) {
      if (client.deadline <= now) this.#roster.expire(client);
      else if (!this.isSlow(client)) {
        if (client.state.packed && packedFrame) client.send(packedFrame);
        else {
          plainFrame ??= frameOf(texts.join());
          client.send(plainFrame);
        }
        reached++;
      } else if (!client.state.neglect) this.closeSlow(client);
      else {
        counts.dropped += messages;
        if (client.neglected) continue;
        // The gap can go now. The client reads it only after its backlog, and so after the last drop.
        client.send(OVERFLOW);
        client.neglected = true;
        counts.gaps.overflow = (counts.gaps.overflow ?? 0) + 1;
      }
    }
    counts.frames += reached;
    counts.deliveries += reached * messages;
    for (const { reason } of gaps) counts.gaps[reason] = (counts.gaps[reason] ?? 0) + reached;
  }
}
