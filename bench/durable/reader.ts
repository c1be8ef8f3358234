// The reader of the durable benchmarks, in a process of its own.
import { connect, type Herald } from "../../src/index.ts";
import { clockMs } from "../harness.ts";
import { serve } from "../part.ts";

interface Change {
  new: { sent_ms: number | null };
}

/** `resident` also counts garbage, and the room that V8 takes for it as a busy process runs on. */
const gauges = {
  live(): number {
    globalThis.gc?.();
    const { heapUsed, external } = process.memoryUsage();
    return heapUsed + external;
  },
  resident: (): number => process.memoryUsage.rss(),
};

export type Gauge = keyof typeof gauges;

let herald: Herald | undefined;
let count = 0;
let delaysMs: number[] = [];

const functions = {
  async listen(url: string, channel: string, durable: boolean): Promise<void> {
    count = 0;
    delaysMs = [];
    herald = await connect(url, { durable });
    await herald.listen(channel, (event) => {
      if (event.type === "gap") throw new Error(`The reader got a gap: ${event.reason}.`);
      count++;
      const sentMs = (event.data as Change).new.sent_ms;
      if (sentMs) delaysMs.push(clockMs() - sentMs);
    });
  },

  count: (): number => count,

  /** Stops, and gives the delay of each row that had the time of its sending. */
  async finish(): Promise<number[]> {
    await herald?.close();
    return delaysMs;
  },

  /** Reads `total` messages from a cursor, and gives the peak of `gauge` in MB. */
  async replay(url: string, since: string, total: number, gauge: Gauge): Promise<number> {
    await using replaying = await connect(url, { durable: true });
    let next = 1;
    let peakBytes = 0;
    for await (const event of await replaying.listen("replay", { since })) {
      if (event.type === "gap" || (event.data as { id: number }).id !== next) {
        throw new Error(`Message ${next} is missing.`);
      }
      if (next % (total / 20) === 0) peakBytes = Math.max(peakBytes, gauges[gauge]());
      if (next++ === total) break;
    }
    return peakBytes / 2 ** 20;
  },
};

export type Reader = typeof functions;
serve(functions);
