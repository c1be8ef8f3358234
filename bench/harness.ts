// Runs contenders in turn for several rounds, and judges their medians against targets.

/** A ratio of two contenders' medians, or with no `against` a bound on one median. */
export interface Target {
  /** Default: the first contender. */
  readonly subject?: string;
  readonly against?: string;
  readonly atLeast?: number;
  readonly atMost?: number;
  /** The target also counts as met if the subject's own median is under this. */
  readonly orUnder?: number;
}

export interface Comparison {
  readonly title: string;
  readonly unit: string;
  readonly better: "higher" | "lower";
  /** Each does the work once, checks that all of it was done, and gives its figure. pgherald comes first. */
  readonly contenders: Readonly<Record<string, () => Promise<number>>>;
  readonly targets?: readonly Target[];
  /** Whether each contender first runs once unrecorded. Default: false. */
  readonly warmUp?: boolean;
  /** Fewer rounds than the run's, for work that is long and is not compared with a peer. */
  readonly maxRounds?: number;
}

export interface Figure {
  readonly name: string;
  readonly median: number;
  readonly min: number;
  readonly max: number;
}

export interface Verdict extends Target {
  readonly subject: string;
  readonly value: number;
  readonly met: boolean;
}

export interface Result extends Pick<Comparison, "title" | "unit" | "better"> {
  readonly rounds: number;
  readonly figures: Figure[];
  readonly verdicts: Verdict[];
}

/** What a suite is given. Each folder of `bench/` has an `index.ts` whose default export is a `Suite`. */
export interface Bench {
  /** A trial at small sizes, which shows that the suite works and records nothing. */
  readonly quick: boolean;
  /** Whether this run includes the title, so that a suite can skip a costly set-up. */
  wants(title: string): boolean;
  compare(comparison: Comparison): Promise<void>;
}

export type Suite = (bench: Bench) => Promise<void>;

/** The value below which `share` of the samples lie. */
export function percentile(samples: readonly number[], share: number): number {
  const sorted = samples.toSorted((a, b) => a - b);
  const value = sorted[Math.min(sorted.length - 1, Math.floor(sorted.length * share))];
  if (value === undefined) throw new Error("There are no samples.");
  return value;
}

export const median = (samples: readonly number[]): number => percentile(samples, 0.5);

/** Milliseconds on a clock that all processes of one machine share. */
export const clockMs = (): number => Number(process.hrtime.bigint()) / 1e6;

function judge(target: Target, figures: Figure[]): Verdict {
  const medianOf = (name: string | undefined): number => {
    const figure = figures.find((each) => each.name === name);
    if (!figure) throw new Error(`A target names ${name}, which is not a contender.`);
    return figure.median;
  };
  const subject = target.subject ?? (figures[0] as Figure).name;
  const value = medianOf(subject) / (target.against ? medianOf(target.against) : 1);
  const within = value >= (target.atLeast ?? -Infinity) && value <= (target.atMost ?? Infinity);
  return { ...target, subject, value, met: within || medianOf(subject) < (target.orUnder ?? -Infinity) };
}

export async function measure(comparison: Comparison, wantedRounds: number): Promise<Result> {
  const { title, unit, better, targets = [], maxRounds = Infinity } = comparison;
  const rounds = Math.min(wantedRounds, maxRounds);
  const runs = Object.entries(comparison.contenders).map(([name, run]) => ({
    name,
    run,
    samples: [] as number[],
  }));
  if (comparison.warmUp) for (const { run } of runs) await run();
  for (let round = 0; round < rounds; round++) {
    // The order turns, so that nobody always runs on the heels of the same peer.
    const first = round % runs.length;
    for (const { run, samples } of [...runs.slice(first), ...runs.slice(0, first)]) samples.push(await run());
  }
  const figures = runs.map(({ name, samples }) => ({
    name,
    median: median(samples),
    min: Math.min(...samples),
    max: Math.max(...samples),
  }));
  return { title, unit, better, rounds, figures, verdicts: targets.map((target) => judge(target, figures)) };
}
