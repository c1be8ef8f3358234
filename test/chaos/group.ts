// A consumer group of two members, which write down in one history all that they handle.
import { type HeraldError, messageOf } from "../../src/core/errors.ts";
import type { Consumer, consume } from "../../src/index.ts";
import type { Journal } from "./journal.ts";
import { Listener } from "./listeners.ts";
import { TIMING } from "./timing.ts";
import { CHANNELS } from "./writers.ts";

export class Group extends Listener {
  readonly #consume: typeof consume;
  readonly #urls: string[];
  readonly #members: Consumer[] = [];

  /** It has a member for each of `urls`. */
  constructor(consuming: typeof consume, urls: string[], journal: Journal) {
    super("group", CHANNELS, journal, { isGroup: true });
    this.#consume = consuming;
    this.#urls = urls;
  }

  /** The place of the member that is active, or else 0. */
  get active(): number {
    return Math.max(
      0,
      this.#members.findIndex(({ isLeader }) => isLeader),
    );
  }

  async open(): Promise<void> {
    // Only a member that is not lazy waits for the group to exist, and a busy machine can time its connection out.
    const retry = (error: HeraldError): Promise<void> =>
      error.code === "CONNECTION_FAILED" ? this.join(0, false).catch(retry) : Promise.reject(error);
    await this.join(0, false).catch(retry);
    for (let place = 1; place < this.#urls.length; place++) await this.join(place);
    this.beginRecording();
  }

  async join(place: number, lazy = true): Promise<void> {
    const note = (what: string): void => this.journal.note(`member ${place}`, what);
    this.#members[place] = await this.#consume(this.#urls[place], {
      ...TIMING,
      group: "chaos",
      channels: { pattern: "chaos.*" },
      lazy,
      pollMs: 100,
      takeoverDelayMs: 0,
      closeTimeoutMs: 300,
      // A lost connection counts as an attempt, and no message here deserves to be a dead letter.
      maxAttempts: Infinity,
      handler: async (message) => {
        this.record(message);
        await this.stalled;
      },
      onGap: (gap) => this.record(gap),
      onState: note,
      onError: (error) => note(`error: ${messageOf(error)}`),
    });
  }

  async leave(place: number): Promise<void> {
    await this.#members[place]?.close();
  }

  async close(): Promise<void> {
    await Promise.all(this.#members.map((member) => member.close()));
  }
}
