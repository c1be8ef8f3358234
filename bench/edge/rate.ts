// Finds the highest rate that a system keeps up with.

const STEP = 1.25;
const LOWEST_RATE = 1;

/** Steps up or down from `guess` until the outcome turns, then halves that step twice: to within 6%. */
export async function highestRate(
  guess: number,
  keepsUp: (rate: number) => Promise<boolean>,
): Promise<number> {
  let good = 0;
  let bad = Infinity;
  for (let rate = guess; bad / good > STEP ** 0.3; ) {
    if (rate < LOWEST_RATE) return 0;
    if (await keepsUp(rate)) good = rate;
    else bad = rate;
    if (!good) rate /= STEP;
    else rate = bad === Infinity ? rate * STEP : Math.sqrt(good * bad);
  }
  return good;
}
