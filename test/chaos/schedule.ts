// Turns a seed into a list of faults. The seed fixes what is done and for how long, but not how the system races.
import * as fc from "fast-check";

export interface Fault<Kind> {
  readonly kind: Kind;
  /** Chooses among the kind's targets. */
  readonly pick: number;
  /** How long it lasts. */
  readonly holdMs: number;
  /** How long after its start the next one starts. Often less than `holdMs`, so that faults overlap. */
  readonly nextMs: number;
  /** Whether the system must then get well before the next one, which could hide that it was stuck. */
  readonly rest: boolean;
}

export const draw = <Value>(arbitrary: fc.Arbitrary<Value>, seed: number, count: number): Promise<Value[]> =>
  fc.sample<Value>(arbitrary, { seed, numRuns: count, plugins: [fc.unbiased()] });

const between = (min: number, max: number) => fc.integer({ min, max });

/** Deals shuffled decks of `kinds`, so that even a short run meets every kind. */
export async function schedule<Kind>(kinds: Kind[], seed: number, count: number): Promise<Fault<Kind>[]> {
  const deck = fc.shuffledSubarray(kinds, { minLength: kinds.length });
  const dealt = (await draw(deck, seed, Math.ceil(count / kinds.length))).flat();
  const details = fc.record({
    pick: fc.nat(1_000_000),
    // The longest outlast a heartbeat and its timeout, so that a frozen link is given up.
    holdMs: fc.oneof(between(0, 100), between(100, 400), between(400, 900)),
    nextMs: fc.oneof(between(0, 60), between(60, 250)),
    rest: between(0, 7).map((n) => n === 0),
  });
  return (await draw(details, seed + 1, count)).map((detail, place) => ({
    kind: dealt[place] as Kind,
    ...detail,
  }));
}
