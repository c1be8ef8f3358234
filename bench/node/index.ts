// The dispatcher in Node, side by side with bare pg, pg-listen and postgres.js.
import type { Bench, Comparison } from "../harness.ts";
import type { Library } from "./listeners.ts";
import { startRig } from "./rig.ts";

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
  const perSecond = { unit: "messages/s to each listener", better: "higher" } as const;

  await compare(
    { title: "1 listener", ...perSecond, targets: [{ against: "bare pg", atLeast: 0.95 }] },
    ["pgherald", "bare pg"],
    rate(1, size(400_000)),
  );
  await compare(
    {
      title: "100 handlers",
      ...perSecond,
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
      ...perSecond,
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
}
