// One contender: a cluster of its own with its tables, its server, its viewers and one writer.
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import pg from "pg";
import { startPostgres } from "../../dev/postgres.ts";
import { install } from "../../src/index.ts";
import { clockMs, median } from "../harness.ts";
import { startPart } from "../part.ts";
import type { Server } from "./herald-server.ts";
import type { Viewers } from "./viewers.ts";

/** A shop is named after how many orders it has. They have the ids from `shop * 100` on. */
export type Shop = number;

/** What is stored, shown and changed. */
export interface Workload {
  /** Where its `herald-viewers.ts` and its `peers/` are. */
  readonly folder: URL;
  /** Makes and fills the tables, for the shops in the SQL array `shops`. */
  tables(shops: string): string;
  readonly watch: string;
  /** Gives the row with the id $1 the version $2. */
  readonly change: string;
  /** The sum of the versions that the shop $1 shows, as `total`. */
  readonly total: string;
}

export const ORDERS: Workload = {
  folder: new URL(".", import.meta.url),
  tables: (shops) => `
    create table orders (
      id int primary key, shop int not null, item text not null, status text not null, total float8 not null,
      version int not null default 0
    );
    create index on orders (shop, id);
    insert into orders select shop * 100 + n, shop, 'green tea ' || n, 'open', n / 4.0
    from unnest(${shops}) as shop, generate_series(0, shop - 1) as n`,
  watch: "select herald.watch('orders', channel => 'orders.{shop}', rows => true)",
  change: "update orders set version = $2 where id = $1",
  total: "select sum(version)::float8 as total from orders where shop = $1",
};

/** Each change finds the system at rest. */
const PAUSE_MS = 20;

export type System = Awaited<ReturnType<typeof startSystem>>;

export async function startSystem(
  name: "herald" | "zero",
  shops: Shop[],
  stack: AsyncDisposableStack,
  workload = ORDERS,
  servers = 1,
) {
  const cluster = await startPostgres({
    settings: { fsync: "on", wal_level: name === "zero" ? "logical" : "replica" },
  });
  stack.defer(cluster.destroy);
  const writer = new pg.Client(cluster.url);
  await writer.connect();
  stack.defer(() => writer.end());
  await writer.query(workload.tables(`array[${shops}]`));
  await writer.query("vacuum analyze");
  if (name === "herald") {
    await install(cluster.url);
    await writer.query(workload.watch);
  }
  const file = (part: string): URL =>
    new URL(`${name === "zero" ? "peers/" : ""}${name}-${part}.ts`, workload.folder);
  const urls: string[] = [];
  while (urls.length < servers) {
    const server = startPart<Server>(
      name === "zero" ? file("server") : new URL("herald-server.ts", import.meta.url),
    );
    stack.defer(server.stop);
    urls.push(await server.start(cluster.url));
  }
  const viewers = startPart<Viewers>(file("viewers"));
  stack.defer(viewers.stop);

  let version = 0;
  const nextChange = (shop: Shop): [index: number, version: number] => [(++version * 7919) % shop, version];
  const commit = (shop: Shop, [index, value]: [number, number]): Promise<unknown> =>
    writer.query({
      name: "change",
      text: workload.change,
      values: [shop * 100 + index, value],
    });

  const system = {
    url: cluster.url,
    writer,

    /** Runs `work` while `count` viewers show the shop, and then checks that each of them equals the table. */
    async viewing<Result>(
      shop: Shop,
      count: number,
      work: (load: { ms: number; bytes: number }) => Result | Promise<Result>,
    ) {
      const result = await work(await viewers.open(urls, shop, count, shop));
      const { rows } = await writer.query(workload.total, [shop]);
      if ((await viewers.totals()).some((total) => total !== rows[0].total))
        throw new Error("A viewer is wrong.");
      await viewers.close();
      return result;
    },

    /** Commits `count` changes, each by itself, and gives the time from the first until every viewer shows the last. */
    async change(shop: Shop, count: number): Promise<number> {
      const changes = Array.from({ length: count }, () => nextChange(shop));
      const shown = viewers.whenShown(...(changes.at(-1) as [number, number]));
      const startedMs = clockMs();
      for (const change of changes) await commit(shop, change);
      return (await shown) - startedMs;
    },

    /** The time of `count` such commits with nobody to wait for, which no system can beat. */
    async write(shop: Shop, count: number): Promise<number> {
      const startedMs = clockMs();
      for (let done = 0; done < count; done++) await commit(shop, nextChange(shop));
      return clockMs() - startedMs;
    },

    /** The median time from a lone commit until every viewer shows it. */
    async delay(shop: Shop, samples: number): Promise<number> {
      const delays: number[] = [];
      while (delays.length < samples) delays.push(await sleep(PAUSE_MS).then(() => system.change(shop, 1)));
      return median(delays);
    },

    /** The processor time that the cluster spends during `work`. It needs Linux. */
    async cpuMs(work: () => Promise<unknown>): Promise<number> {
      const read = async (): Promise<Map<number, number>> => {
        const { rows } = await writer.query<{ pid: number }>("select pid from pg_stat_activity");
        return new Map(rows.map(({ pid }) => [pid, cpuMsOf(pid)]));
      };
      const before = await read();
      await work();
      return [...(await read())].reduce(
        (total, [pid, ms]) => total + Math.max(ms - (before.get(pid) ?? 0), 0),
        0,
      );
    },

    /** The processor time for a change that `count` viewers show. */
    changeCpuMs: (shop: Shop, count: number, samples: number): Promise<number> =>
      system.viewing(shop, count, async () => {
        const changes = async (): Promise<void> => {
          // The pace is the same however long the viewers take, so that the database is as idle between changes.
          for (let done = 0; done < samples; done++)
            await Promise.all([system.change(shop, 1), sleep(3 * PAUSE_MS)]);
        };
        return (await system.cpuMs(changes)) / samples;
      }),
  };
  return system;
}

/** It is 0 for a process that has just ended, as one of autovacuum's may have. */
export function cpuMsOf(pid: number): number {
  try {
    return Number.parseInt(readFileSync(`/proc/${pid}/schedstat`, "utf8"), 10) / 1e6;
  } catch {
    return 0;
  }
}
