// Durable mode against a hand-written NOTIFY trigger: commits a second, delay, and the memory of a replay.
import { setTimeout as sleep } from "node:timers/promises";
import pg from "pg";
import { findProgram } from "../../dev/programs.ts";
import { type Bench, median, type Suite } from "../harness.ts";
import { startPart } from "../part.ts";
import type { Gauge, Reader } from "./reader.ts";
import { type Setup, startSetup, type Table, WRITERS } from "./setup.ts";

const WATCH = "pgherald, durable watch";
const NOTIFY = "trigger with NOTIFY";
const STEADY_PER_SECOND = 2_000;

function commits(bench: Bench, setup: Setup, title: string, atLeast: number): Promise<void> {
  const seconds = bench.quick ? 1 : 3;
  const rateOf = (table: Table) => async (): Promise<number> => {
    let rate = 0;
    await setup.withReader(table, async () => {
      rate = await setup.write(table, seconds);
    });
    return rate;
  };
  return bench.compare({
    title,
    unit: "commits/s",
    better: "higher",
    contenders: {
      [WATCH]: rateOf("watched"),
      [NOTIFY]: rateOf("notified"),
      "no trigger and no reader": () => setup.write("silent", seconds),
    },
    targets: [{ against: NOTIFY, atLeast }],
  });
}

function lightDelay(bench: Bench, setup: Setup, title: string): Promise<void> {
  const delayOf = (table: Table) => async (): Promise<number> =>
    median(await setup.withReader(table, () => setup.probe(table, bench.quick ? 1 : 2)));
  return bench.compare({
    title,
    unit: "ms",
    better: "lower",
    contenders: { [WATCH]: delayOf("watched"), [NOTIFY]: delayOf("notified") },
    targets: [{ against: NOTIFY, atMost: 2 }],
  });
}

/** The open transaction has published and holds a snapshot. The delay is taken at its end, when it costs most. */
function delayBesideTransaction(bench: Bench, setup: Setup, title: string): Promise<void> {
  const probeSeconds = bench.quick ? 1 : 4;
  const delayAfter = async (seconds: number): Promise<number> => {
    const delays = await setup.withReader("watched", () =>
      Promise.all([
        setup.write("watched", seconds + 1, STEADY_PER_SECOND),
        sleep((seconds - probeSeconds) * 1000).then(() => setup.probe("watched", probeSeconds)),
      ]),
    );
    return median(delays);
  };
  return bench.compare({
    title,
    unit: "ms",
    better: "lower",
    maxRounds: 1,
    contenders: {
      async "open for 20 s"() {
        const open = new pg.Client(setup.url);
        await open.connect();
        await open.query("begin isolation level repeatable read; select herald.publish('open')");
        return delayAfter(bench.quick ? 3 : 20).finally(() => open.end());
      },
      "none open": () => delayAfter(probeSeconds + 2),
    },
    targets: [{ against: "none open", atMost: 2 }],
  });
}

async function replayMemory(bench: Bench, { client, url }: Setup, title: string): Promise<void> {
  const total = bench.quick ? 20_000 : 1_000_000;
  const since = (await client.query("select herald.cursor_at(herald.head()) as cursor")).rows[0].cursor;
  await client.query(
    `select count(herald.publish('replay', json_build_object('id', n, 'note', repeat('x', 85))::text))
     from generate_series(1, ${total}) n`,
  );
  while ((await client.query("select more from herald.maintain()")).rows[0].more);
  const memoryFor = (count: number, gauge: Gauge) => async (): Promise<number> => {
    const reader = startPart<Reader>(new URL("reader.ts", import.meta.url));
    return reader.replay(url, since, count, gauge).finally(reader.stop);
  };
  for (const gauge of ["live", "resident"] as const) {
    await bench.compare({
      title: `${title}, ${gauge}`,
      unit: "MB",
      better: "lower",
      maxRounds: 1,
      contenders: {
        "1,000,000 messages": memoryFor(total, gauge),
        "100,000 messages": memoryFor(total / 10, gauge),
      },
      targets: [{ against: "100,000 messages", atMost: 1.2 }],
    });
  }
}

const suite: Suite = async (bench) => {
  const pgbench = findProgram(["pgbench"], ["/usr/lib/postgresql/15/bin"]);
  if (!pgbench) return;
  const on = async (title: string, run: typeof lightDelay, settings = {}): Promise<void> => {
    if (!bench.wants(title)) return;
    await using setup = await startSetup(pgbench, settings);
    await run(bench, setup, title);
  };
  await on(`Commits of ${WRITERS} writers, local disk`, (...given) => commits(...given, 2.5));
  await on(`Commits of ${WRITERS} writers, 1 ms WAL flush`, (...given) => commits(...given, 10), {
    commit_delay: 1000,
    commit_siblings: 0,
  });
  await on("Durable commit to listener, light load", lightDelay);
  await on("Durable commit to listener at 2,000/s, beside an open transaction", delayBesideTransaction);
  await on("Peak memory in a replay of the log", replayMemory);
};

export default suite;
