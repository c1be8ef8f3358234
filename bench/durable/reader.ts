// The reader of the durable benchmarks, in a process of its own.
import { connect, type Herald } from "../../src/index.ts";
import { clockMs } from "../harness.ts";
import { serve } from "../part.ts";

interface Change {
  new: { sent_ms: number | null };
}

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

  /** Reads `total` messages from a cursor, and gives the most memory that the process has held, in MB. */
  async replay(url: string, since: string, total: number): Promise<number> {
    await using replaying = await connect(url, { durable: true });
    let next = 1;
    for await (const event of await replaying.listen("replay", { since })) {
      if (event.type === "gap" || (event.data as { id: number }).id !== next) {
        throw new Error(`Message ${next} is missing.`);
      }
      if (next++ === total) break;
    }
    return process.resourceUsage().maxRSS / 1024;
  },
};

export type Reader = typeof functions;
serve(functions);
