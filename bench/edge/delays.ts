// Counts of delays in steps of 10 µs, which are cheap to record and to add up across processes.

const STEPS_PER_MS = 100;
/** Anything longer counts as this long. */
const LONGEST_MS = 2_000;

export const noDelays = (): Uint32Array => new Uint32Array(LONGEST_MS * STEPS_PER_MS + 1);

export function recordDelay(counts: Uint32Array, ms: number): void {
  const step = Math.round(Math.min(Math.max(ms, 0), LONGEST_MS) * STEPS_PER_MS);
  counts[step] = (counts[step] as number) + 1;
}

/** The delay that `share` of all the recorded ones do not exceed. */
export function delayAt(share: number, parts: Uint32Array[]): number {
  const counts = noDelays().map((_, step) => parts.reduce((sum, part) => sum + (part[step] as number), 0));
  let left = Math.ceil(share * counts.reduce((sum, count) => sum + count, 0));
  if (!left) throw new Error("No delay was recorded.");
  const step = counts.findIndex((count) => {
    left -= count;
    return left <= 0;
  });
  return step / STEPS_PER_MS;
}
