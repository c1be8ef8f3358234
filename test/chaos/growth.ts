// Tells whether a size that was sampled through a run has stopped growing.

/** A size that grows steadily from nothing gains 50% between the two peaks. */
const TOLERANCE = 0.05;

/**
 * The share by which the peak of the last third exceeds that of the middle third. The first third is for warming up.
 * Peaks are compared because garbage collection and vacuum make a steady size rise and fall.
 */
export function growth(samples: readonly number[]): number {
  const third = Math.floor(samples.length / 3);
  return Math.max(...samples.slice(-third)) / Math.max(...samples.slice(-2 * third, -third)) - 1;
}

export const levelsOff = (samples: readonly number[]): boolean => growth(samples) <= TOLERANCE;
