// From a commit in Postgres to WebSocket clients: both hosts against Socket.IO, Bun and partyserver, and at scale.
import { startPostgres } from "../../dev/postgres.ts";
import type { Bench, Comparison, Suite, Target } from "../harness.ts";
import { highestRate } from "./rate.ts";
import { Setup } from "./setup.ts";
import type { SystemName } from "./systems.ts";

const EDGE = "pgherald at the edge";
const NODE = "pgherald in Node";

const P99_LIMIT_MS = 250;

/** A system to run on, by the name that it has in the results. */
type Setups = Record<string, [system: SystemName, sockets: number]>;

interface Work extends Omit<Comparison, "contenders"> {
  /** Default: all the setups. */
  readonly on?: string[];
  run(setup: Setup, name: string): Promise<number>;
}

const count = (number: number): string => number.toLocaleString("en-US");

/** Opens each setup once for all the comparisons that are wanted, since sockets are slow to open. */
async function compareOn(bench: Bench, databaseUrl: string, setups: Setups, works: Work[]): Promise<void> {
  if (!works.some(({ title }) => bench.wants(title))) return;
  const opened = new Map<string, Setup>();
  try {
    for (const [name, [system, sockets]] of Object.entries(setups)) {
      opened.set(name, await Setup.open(system, databaseUrl, sockets));
    }
    for (const { on, run, ...comparison } of works) {
      const chosen = [...opened].filter(([name]) => on?.includes(name) ?? true);
      const contenders = Object.fromEntries(chosen.map(([name, setup]) => [name, () => run(setup, name)]));
      await bench.compare({ ...comparison, contenders });
    }
  } finally {
    for (const setup of opened.values()) await setup.close();
  }
}

const everySystem = (sockets: number): Setups => ({
  [EDGE]: ["pgherald", sockets],
  [NODE]: [NODE, sockets],
  "Socket.IO": ["Socket.IO", sockets],
  Bun: ["Bun", sockets],
  partyserver: ["partyserver", sockets],
});

const LONE_TARGETS: Target[] = [
  { against: "partyserver", atMost: 2 },
  { against: "Socket.IO" },
  { subject: NODE, against: "Socket.IO", atMost: 1 },
];

const memoryOfEach = async (setup: Setup): Promise<number> => setup.joinedBytes / 1000 / setup.sockets;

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
        ...[EDGE, NODE].flatMap((subject) => [
          { subject, against: "Socket.IO", atLeast: 5 },
          { subject, against: "Bun", atLeast: 1.5 },
        ]),
        { against: "partyserver", atLeast: 10 },
      ],
      run: async (setup) => (messages * sockets * 1000) / (await setup.burst(messages)),
    },
    {
      title: `The highest steady rate to ${count(sockets)} sockets with p99 under ${P99_LIMIT_MS} ms`,
      unit: "messages/s",
      better: "higher",
      on: [EDGE, NODE, "Socket.IO", "Bun"],
      targets: [
        { against: "Socket.IO", atLeast: 3 },
        { subject: NODE, against: "Socket.IO", atLeast: 3 },
        { subject: NODE, against: "Bun" },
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
      targets: LONE_TARGETS,
      run: (setup) => setup.trickle(quick ? 3 : 10, 150),
    },
    {
      title: `A Node server's memory for each of ${count(sockets)} idle sockets`,
      unit: "KB",
      better: "lower",
      maxRounds: 1,
      on: [NODE, "Socket.IO"],
      targets: [{ against: "Socket.IO", atMost: 1 }],
      run: memoryOfEach,
    },
  ];
}

const alone = ({ quick }: Bench): Work => ({
  title: "Commit to socket, light load, one socket",
  unit: "ms",
  better: "lower",
  warmUp: true,
  targets: LONE_TARGETS,
  run: (setup) => setup.trickle(quick ? 10 : 50, 20),
});

/** workerd hibernates an object after 10 idle seconds. */
const HIBERNATION_MS = 11_500;

function resting({ quick }: Bench): [Setups, Work[]] {
  const setups: Setups = {
    awake: ["pgherald", 1],
    parked: ["pgherald, quick to park", 1],
    hibernated: ["pgherald, quick to park", 1],
  };
  const work: Work = {
    title: "Commit to socket through a resting edge, one socket",
    unit: "ms",
    better: "lower",
    targets: [
      { subject: "parked", against: "awake", atMost: 3, orUnder: 10 },
      { subject: "hibernated", against: "awake", atMost: 15, orUnder: 50 },
    ],
    async run(setup, name) {
      if (name !== "hibernated") {
        // It may have slept through the other contenders' turns.
        await setup.trickle(1, 200);
        return setup.trickle(quick ? 3 : 9, 200);
      }
      const { delayMs, woken } = await setup.afterSilence(HIBERNATION_MS);
      if (woken < 2) throw new Error("The Hub and the Gateway had not both hibernated.");
      return delayMs;
    },
  };
  return [setups, [work]];
}

function atScale(host: string, system: SystemName, sockets: number): [Setups, Work[]] {
  const messages = 50;
  const [many, few] = [`${count(sockets * 10)} sockets`, `${count(sockets)} sockets`];
  const cost: Work = {
    title: `The cost of a delivery ${host} at ten times the sockets`,
    unit: "µs",
    better: "lower",
    warmUp: true,
    targets: [{ against: few, atMost: 1.5 }],
    run: async (setup) => ((await setup.burst(messages)) * 1000) / (messages * setup.sockets),
  };
  const memory: Work = {
    title: `The memory for each socket ${host} at ten times the sockets`,
    unit: "KB",
    better: "lower",
    maxRounds: 1,
    targets: [{ against: few, atMost: 1.5 }],
    run: memoryOfEach,
  };
  return [{ [many]: [system, sockets * 10], [few]: [system, sockets] }, [cost, memory]];
}

const suite: Suite = async (bench) => {
  const sockets = bench.quick ? 100 : 1_000;
  const { url, destroy } = await startPostgres();
  try {
    await compareOn(bench, url, everySystem(sockets), fanOut(bench, sockets));
    await compareOn(bench, url, everySystem(1), [alone(bench)]);
    await compareOn(bench, url, ...resting(bench));
    await compareOn(bench, url, ...atScale("in Node", NODE, sockets));
    // workerd holds two files open for each socket, and 20,000 is a common limit.
    await compareOn(bench, url, ...atScale("at the edge", "pgherald", sockets * 0.9));
  } finally {
    await destroy();
  }
};

export default suite;
