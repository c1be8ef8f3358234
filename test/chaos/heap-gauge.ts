// Lets the process that forked this one ask how much memory it still uses after a full collection of garbage.

export function answerHeapRequests(): void {
  process.on("message", () => {
    (gc as NodeJS.GCFunction)();
    const { heapUsed, external } = process.memoryUsage();
    process.send?.({ heapBytes: heapUsed + external });
  });
}
