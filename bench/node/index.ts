// The dispatcher in Node, side by side with bare pg, pg-listen and postgres.js.
import type { Bench, Comparison } from "../harness.ts";
import type { Library } from "./listeners.ts";
import { findNode20 } from "./older-node.ts";
import { startRig } from "./rig.ts";

const PER_SECOND = { unit: "messages/s to each listener", better: "higher" } as const;

/** With `cold`, every round has a new process, so the compiler's warming up is part of the time. */
async function handlers(bench: Bench, title: string, cold: boolean, node20?: string): Promise<void> {
  if (!bench.wants(title)) return;
  const rig = await startRig(node20);
  const messagesEach = bench.quick ? 2_500 : 50_000;
  const rateOf = (library: Library) => async (): Promise<number> => {
    if (cold) await rig.reset();
    const { deliverMs } = await rig.deliver(library, { channels: 1, listenersEach: 100, messagesEach });
    return (messagesEach / deliverMs) * 1000;
  };
  await bench.compare({
    title,
    ...PER_SECOND,
    warmUp: !cold,
    contenders: { pgherald: rateOf("pgherald"), "pg-listen": rateOf("pg-listen") },
    targets: [{ against: "pg-listen", atLeast: 1.3 }],
  });
  await rig.stop();
}

export default async function suite(bench: Bench): Promise<void> {
  const rig = await startRig();
  const size = (full: number): number => (bench.quick ? full / 20 : full);
  const compare = async (
    comparison: Omit<Comparison, "contenders">,
    names: Library[],
    run: (library: Library) => Promise<number>,
  ): Promise<void> => {
    const contenders = Object.fromEntries(names.map((library) => [library, () => run(library)]));
    await bench.compare({ ...comparison, contenders, warmUp: true });
    await rig.reset();
  };
  const rate = (listenersEach: number, messagesEach: number) => async (library: Library) => {
    const { deliverMs } = await rig.deliver(library, { channels: 1, listenersEach, messagesEach });
    return (messagesEach / deliverMs) * 1000;
  };

  await compare(
    { title: "1 listener", ...PER_SECOND, targets: [{ against: "bare pg", atLeast: 0.95 }] },
    ["pgherald", "bare pg"],
    rate(1, size(400_000)),
  );
  await compare(
    {
      title: "100 handlers",
      ...PER_SECOND,
      targets: [
        { against: "pg-listen", atLeast: 1.3 },
        { against: "postgres.js", atLeast: 8 },
      ],
    },
    ["pgherald", "pg-listen", "postgres.js"],
    rate(100, size(50_000)),
  );
  await compare(
    {
      title: "100 iterators, or readers of batches",
      ...PER_SECOND,
      targets: [
        { against: "pg-listen, events.on", atLeast: 1.3 },
        { subject: "pgherald, batches", against: "pg-listen, events.on", atLeast: 5 },
      ],
    },
    ["pgherald, iterator", "pgherald, batches", "pg-listen, events.on"],
    rate(100, size(50_000)),
  );
  await compare(
    {
      title: "Subscribing to 10,000 channels",
      unit: "channels/s",
      better: "higher",
      targets: [{ against: "bare pg", atLeast: 0.9 }, { against: "pg-listen" }],
    },
    ["pgherald", "pg-listen", "postgres.js", "bare pg"],
    async (library) => {
      const channels = size(10_000);
      const { subscribeMs } = await rig.deliver(library, { channels, listenersEach: 1, messagesEach: 1 });
      return (channels / subscribeMs) * 1000;
    },
  );
  await compare(
    {
      title: "5,000 concurrent notify calls",
      unit: "calls/s",
      better: "higher",
      targets: [{ against: "pg-listen", atLeast: 8 }],
    },
    ["pgherald", "pg-listen"],
    async (library) => (size(5_000) / (await rig.notify(library, size(5_000)))) * 1000,
  );
  await compare(
    {
      title: "Commit to listener, light load",
      unit: "ms, median",
      better: "lower",
      targets: [{ against: "bare pg", atMost: 1.1 }],
    },
    ["pgherald", "bare pg"],
    (library) => rig.latency(library, size(2_000)),
  );
  await rig.stop();

  await handlers(bench, "100 handlers, from a cold start", true);
  const node20 = findNode20();
  if (!node20) return console.log("\nThere is no Node 20 on the PATH, so its comparisons are left out.");
  await handlers(bench, "100 handlers, on Node 20", false, node20);
  await handlers(bench, "100 handlers, on Node 20, from a cold start", true, node20);
}
