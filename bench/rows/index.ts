// Live rows through the gateway in Node, beside Zero.
import { setTimeout as sleep } from "node:timers/promises";
import type { Suite } from "../harness.ts";
import { type System, startSystem } from "./system.ts";

const TITLES = {
  load: "First load of 10,000 live rows",
  one: "Commit to changed rows, one client",
  twenty: "Commit to changed rows, the last of twenty clients",
  rate: "One writer's commits kept up with, twenty clients",
  cpu: "Database CPU for a change to 100 live rows",
  time: "Time of a load, for each 1,000 rows",
  memory: "Memory of a copy, for each row",
};
const SMALL_SHOP = 100;
/** Lets one system finish its housekeeping before the other is measured. */
const SETTLE_MS = 1_000;

const suite: Suite = async (bench) => {
  const wantsAny = (titles: string[]): boolean => titles.some((title) => bench.wants(title));
  if (!wantsAny(Object.values(TITLES))) return;
  const { quick } = bench;
  const [shop, largeShop] = quick ? [1_000, 10_000] : [10_000, 100_000];
  const [samples, commits] = quick ? [10, 200] : [40, 1_000];
  await using stack = new AsyncDisposableStack();
  const herald = await startSystem("herald", [SMALL_SHOP, shop, largeShop], stack);

  const load = (system: System, rows = shop) => system.viewing(rows, 1, (loaded) => loaded);
  const delay = (system: System) => system.delay(shop, samples);
  const rate = (work: () => Promise<number>) => async () =>
    (1000 * commits) / (await sleep(SETTLE_MS).then(work));
  const cpu = (clients: number) => () => herald.changeCpuMs(SMALL_SHOP, clients, 2 * samples);

  if (wantsAny([TITLES.load, TITLES.one, TITLES.twenty, TITLES.rate])) {
    await using zeroStack = new AsyncDisposableStack();
    const zero = await startSystem("zero", [shop], zeroStack);
    const timeBeside = (title: string, run: (system: System) => Promise<number>, times: number) =>
      bench.compare({
        title,
        unit: "ms",
        better: "lower",
        warmUp: title === TITLES.load,
        contenders: { pgherald: () => run(herald), Zero: () => run(zero) },
        targets: [{ against: "Zero", atMost: 1 / times }],
      });
    await timeBeside(TITLES.load, async (system) => (await load(system)).ms, 3);
    // Zero takes many seconds to load twenty clients, so the clients stay for all rounds.
    const withClients = async (count: number, titles: string[], work: () => Promise<void>) => {
      if (wantsAny(titles)) await herald.viewing(shop, count, () => zero.viewing(shop, count, work));
    };
    await withClients(1, [TITLES.one], () => timeBeside(TITLES.one, delay, 2));
    await withClients(20, [TITLES.twenty, TITLES.rate], async () => {
      await sleep(SETTLE_MS);
      await timeBeside(TITLES.twenty, delay, 5);
      await bench.compare({
        title: TITLES.rate,
        unit: "commits/s",
        better: "higher",
        contenders: {
          pgherald: rate(() => herald.change(shop, commits)),
          Zero: rate(() => zero.change(shop, commits)),
          "pgherald's writer, on rows that nobody views": rate(() => herald.write(SMALL_SHOP, commits)),
        },
        targets: [{ against: "Zero", atLeast: 10 }],
      });
    });
  }

  if (process.platform === "linux") {
    await bench.compare({
      title: TITLES.cpu,
      unit: "ms",
      better: "lower",
      maxRounds: 3,
      contenders: { "1,000 viewers": cpu(quick ? 50 : 1_000), "one viewer": cpu(1) },
      targets: [{ against: "one viewer", atMost: 1.2 }],
    });
  }
  const bySize = (title: string, unit: string, figure: (loaded: { ms: number; bytes: number }) => number) =>
    bench.compare({
      title,
      unit,
      better: "lower",
      warmUp: true,
      contenders: {
        "100,000 rows": async () => figure(await load(herald, largeShop)) / largeShop,
        "10,000 rows": async () => figure(await load(herald)) / shop,
      },
      targets: [{ against: "10,000 rows", atMost: 1.25 }],
    });
  await bySize(TITLES.time, "ms", ({ ms }) => 1000 * ms);
  await bySize(TITLES.memory, "bytes", ({ bytes }) => bytes);
};

export default suite;
