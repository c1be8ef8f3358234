// A watched table of accounts, and each of the ways by which live rows can reach it.
import { expect, onTestFinished } from "vitest";
import { WebSocket } from "ws";
import { startWorker } from "../../dev/worker.ts";
import { connect } from "../../src/client.ts";
import { startSystem } from "../system/system.ts";
import { logDatabase, QUICK, reader } from "./durable.ts";

export const ROW_PATHS = [
  "Node",
  "the gateway in Node",
  "the edge by bridge",
  "the edge in direct mode",
] as const;

/** The rows of shop 1 are on the channel `shop.1`. */
export const ACCOUNTS = `
  create table accounts (id int primary key, shop int not null default 1, balance int not null default 0, note text);
  create index on accounts (shop, id);
  select herald.watch('accounts', channel => 'shop.{shop}', rows => true)`;

async function startPath(path: (typeof ROW_PATHS)[number], vars) {
  if (path === "the gateway in Node" || path === "the edge by bridge") {
    const system = await startSystem({
      host: path === "the edge by bridge" ? "edge" : "node",
      durable: true,
      vars,
    });
    return { db: system.database, connect: system.connect, system };
  }
  const db = await logDatabase();
  if (path === "Node") return { db, connect: (options) => reader(db.url, options) };
  const worker = await startWorker({
    vars: {
      HERALD_DATABASE_URL: db.url,
      HERALD_DURABLE: "true",
      HERALD_PUBLIC_CHANNELS: "shop.>",
      HERALD_DATABASE_CHANNELS: "shop.>",
    },
  });
  onTestFinished(() => worker.destroy());
  return {
    db,
    async connect(options) {
      const client = await connect(worker.wsUrl, { WebSocket, onError() {}, ...QUICK, ...options });
      onTestFinished(() => client.close());
      return client;
    },
  };
}

export async function startRows(path: (typeof ROW_PATHS)[number], vars = {}) {
  const started = await startPath(path, vars);
  const { db } = started;
  await db.query(ACCOUNTS);
  const table = (shop = 1) => db.query("select * from accounts where shop = $1 order by id", [shop]);
  return {
    ...started,
    table,
    /** Runs `sql` as one transaction, and gives its id. */
    write: async (sql) => (await db.query(`${sql}; select pg_current_xact_id()::text as txid`))[0].txid,
    /** Waits until `live` equals the table. */
    settled: async (live, shop = 1) =>
      expect.poll(() => live.status === "live" && live.rows).toEqual(await table(shop)),
  };
}
