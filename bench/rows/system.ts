// One contender: a cluster of its own with the orders table, its server, its viewers and one writer.
import { readFileSync } from "node:fs";
import pg from "pg";
import { startPostgres } from "../../dev/postgres.ts";
import { install } from "../../src/index.ts";
import { clockMs } from "../harness.ts";
import { startPart } from "../part.ts";
import type { Server } from "./herald-server.ts";
import type { Viewers } from "./viewers.ts";

/** A shop is named after how many orders it has. They have the ids from `shop * 100` on. */
export type Shop = number;

const TABLE = `
  create table orders (
    id int primary key, shop int not null, item text not null, status text not null, total float8 not null,
    version int not null default 0
  );
  create index on orders (shop, id)`;

export type System = Awaited<ReturnType<typeof startSystem>>;

export async function startSystem(name: "herald" | "zero", shops: Shop[], stack: AsyncDisposableStack) {
  const cluster = await startPostgres({
    settings: { fsync: "on", wal_level: name === "zero" ? "logical" : "replica" },
  });
  stack.defer(cluster.destroy);
  const writer = new pg.Client(cluster.url);
  await writer.connect();
  stack.defer(() => writer.end());
  await writer.query(TABLE);
  await writer.query(
    `insert into orders select shop * 100 + n, shop, 'green tea ' || n, 'open', n / 4.0
     from unnest($1::int[]) as shop, generate_series(0, shop - 1) as n`,
    [shops],
  );
  await writer.query("vacuum analyze orders");
  if (name === "herald") {
    await install(cluster.url);
    await writer.query("select herald.watch('orders', channel => 'orders.{shop}', rows => true)");
  }
  const file = (part: string): URL =>
    new URL(`${name === "zero" ? "peers/" : ""}${name}-${part}.ts`, import.meta.url);
  const server = startPart<Server>(file("server"));
  stack.defer(server.stop);
  const url = await server.start(cluster.url);
  const viewers = startPart<Viewers>(file("viewers"));
  stack.defer(viewers.stop);

  let version = 0;
  const nextChange = (shop: Shop): [index: number, version: number] => [(++version * 7919) % shop, version];
  const commit = (shop: Shop, [index, value]: [number, number]): Promise<unknown> =>
    writer.query({
      name: "change",
      text: "update orders set version = $2 where id = $1",
      values: [shop * 100 + index, value],
    });

  return {
    /** Runs `work` while `count` viewers show the shop, and then checks that each of them equals the table. */
    async viewing<Result>(
      shop: Shop,
      count: number,
      work: (load: { ms: number; bytes: number }) => Result | Promise<Result>,
    ) {
      const result = await work(await viewers.open(url, shop, count, shop));
      const { rows } = await writer.query(
        "select sum(version)::float8 as total from orders where shop = $1",
        [shop],
      );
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

    /** The processor time of each of the cluster's processes so far. It needs Linux. */
    async cpuMs(): Promise<Map<number, number>> {
      const { rows } = await writer.query<{ pid: number }>("select pid from pg_stat_activity");
      return new Map(
        rows.map(({ pid }) => [
          pid,
          Number.parseInt(readFileSync(`/proc/${pid}/schedstat`, "utf8"), 10) / 1e6,
        ]),
      );
    },
  };
}
