// From a commit in Postgres to WebSocket clients: pgherald against Socket.IO and partyserver, and at scale.
import { startPostgres } from "../../test/support/postgres.ts";
import type { Bench, Comparison, Suite } from "../harness.ts";
import { highestRate } from "./rate.ts";
import { Setup } from "./setup.ts";
import type { SystemName } from "./systems.ts";

const P99_LIMIT_MS = 250;

/** A stage to run on, by the name that it has in the results. */
type Setups = Record<string, [system: SystemName, sockets: number]>;

interface Work extends Omit<Comparison, "contenders"> {
  /** Default: all the setups. */
  readonly on?: string[];
  run(setup: Setup): Promise<number>;
}

const count = (number: number): string => number.toLocaleString("en-US");

/** Opens each stage once for all the comparisons that are wanted, since sockets are slow to open. */
async function compareOn(bench: Bench, databaseUrl: string, setups: Setups, works: Work[]): Promise<void> {
  if (!works.some(({ title }) => bench.wants(title))) return;
  const stages = new Map<string, Setup>();
  try {
    for (const [name, [system, sockets]] of Object.entries(setups)) {
      stages.set(name, await Setup.open(system, databaseUrl, sockets));
    }
    for (const { on, run, ...comparison } of works) {
      const chosen = [...stages].filter(([name]) => on?.includes(name) ?? true);
      const contenders = Object.fromEntries(chosen.map(([name, setup]) => [name, () => run(setup)]));
      await bench.compare({ ...comparison, contenders });
    }
  } finally {
    for (const setup of stages.values()) await setup.close();
  }
}

const everySystem = (sockets: number): Setups => ({
  pgherald: ["pgherald", sockets],
  "Socket.IO": ["Socket.IO", sockets],
  partyserver: ["partyserver", sockets],
});

function fanOut({ quick }: Bench, sockets: number): Work[] {
  const messages = quick ? 50 : 200;
  const lastRates = new Map<Setup, number>();
  return [
    {
      title: `A burst of ${messages} messages to ${count(sockets)} sockets`,
      unit: "deliveries/s",
      warmUp: true,
      better: "higher",
      targets: [
        { against: "Socket.IO", atLeast: 5 },
        { against: "partyserver", atLeast: 10 },
      ],
      run: async (setup) => (messages * sockets * 1000) / (await setup.burst(messages)),
    },
    {
      title: `The highest steady rate to ${count(sockets)} sockets with p99 under ${P99_LIMIT_MS} ms`,
      unit: "messages/s",
      better: "higher",
      targets: [
        { against: "Socket.IO", atLeast: 3 },
        { against: "partyserver", atLeast: 5 },
      ],
      async run(setup) {
        const guess = lastRates.get(setup) || (50 * 1000) / (await setup.burst(50));
        const keepsUp = async (rate: number): Promise<boolean> =>
          (await setup.steady(rate, quick ? 300 : 2_000, 0.99)) < P99_LIMIT_MS;
        const rate = await highestRate(guess, keepsUp);
        lastRates.set(setup, rate);
        return rate;
      },
    },
    {
      title: `Commit to socket, light load, ${count(sockets)} sockets`,
      unit: "ms",
      better: "lower",
      targets: [{ against: "partyserver", atMost: 2 }, { against: "Socket.IO" }],
      run: (setup) => setup.trickle(quick ? 3 : 10, 150),
    },
  ];
}

const alone = ({ quick }: Bench): Work => ({
  title: "Commit to socket, light load, one socket",
  unit: "ms",
  better: "lower",
  warmUp: true,
  targets: [{ against: "partyserver", atMost: 2 }, { against: "Socket.IO" }],
  run: (setup) => setup.trickle(quick ? 10 : 50, 20),
});

function atScale(many: string, few: string): Work[] {
  const messages = 50;
  return [
    {
      title: "The cost of a delivery at ten times the sockets",
      unit: "µs",
      better: "lower",
      targets: [{ against: few, atMost: 1.5 }],
      run: async (setup) => ((await setup.burst(messages)) * 1000) / (messages * setup.sockets),
    },
    {
      title: "The Worker's memory for each socket at ten times the sockets",
      unit: "KB",
      better: "lower",
      maxRounds: 1,
      targets: [{ against: few, atMost: 1.5 }],
      run: async (setup) => setup.joinedBytes / 1000 / setup.sockets,
    },
    {
      title: `${many} dropped at once, until all have resumed with no loss`,
      unit: "s",
      better: "lower",
      on: [many],
      run: async (setup) => (await setup.dropAll()) / 1000,
    },
  ];
}

const suite: Suite = async (bench) => {
  const [sockets, crowd] = bench.quick ? [100, 200] : [1_000, 8_000];
  const [many, few] = [`${count(crowd)} sockets`, `${count(crowd / 10)} sockets`];
  const { url, destroy } = await startPostgres();
  try {
    await compareOn(bench, url, everySystem(sockets), fanOut(bench, sockets));
    await compareOn(bench, url, everySystem(1), [alone(bench)]);
    await compareOn(
      bench,
      url,
      { [many]: ["pgherald", crowd], [few]: ["pgherald", crowd / 10] },
      atScale(many, few),
    );
  } finally {
    await destroy();
  }
};

export default suite;
