// The process whose heap is measured.
import { connect, type Herald } from "../../src/index.ts";
import { serve } from "../part.ts";

function heapBytes(): number {
  globalThis.gc?.();
  return process.memoryUsage().heapUsed;
}

let stalled: { herald: Herald; before: number };

const functions = {
  /** The heap that one idle subscription costs, when `count` of them share `channels`. */
  async idle(url: string, count: number, channels: number, kind: "handler" | "iterator"): Promise<number> {
    const herald = await connect(url);
    const handler = (): void => {};
    const before = heapBytes();
    await Promise.all(
      Array.from({ length: count }, async (_, n) => {
        const channel = `c${n % channels}`;
        if (kind === "handler") await herald.listen(channel, handler);
        else (await herald.listen(channel))[Symbol.asyncIterator]().next();
      }),
    );
    const bytes = heapBytes() - before;
    if (herald.stats().subscriptions !== count) throw new Error("Some subscriptions are missing.");
    await herald.close();
    return bytes / count;
  },

  async stall(url: string): Promise<void> {
    const herald = await connect(url, { slowReader: "drop-oldest" });
    await herald.listen("c0");
    stalled = { herald, before: heapBytes() };
  },

  /** The heap that the stalled reader holds once `count` messages have come. */
  async stalledBytes(count: number): Promise<number> {
    const { herald, before } = stalled;
    await Promise.all([herald.once("end"), herald.notify("end")]);
    const { buffered, dropped } = herald.stats();
    if (buffered + dropped !== count) throw new Error(`${buffered + dropped} of ${count} messages came.`);
    const bytes = heapBytes() - before;
    await herald.close();
    return bytes;
  },
};

export type MemoryPart = typeof functions;
serve(functions);
