// The faults that take the database, the log or the Hubs' storage back to an earlier time.

import { startProxy } from "../../dev/proxy.ts";
import { sleep } from "../../src/core/async/time.ts";
import { untilTrue, withClient } from "./database.ts";
import { laggards } from "./listeners.ts";
import { type Aim, awaitFreshMessages, STEP_PATIENCE_MS } from "./strike.ts";
import type { System } from "./system.ts";

const restoreDatabase: Aim = ({ database }) => ({
  target: "postgres",
  async run(holdMs) {
    const backup = await database.copy();
    await sleep(holdMs / 2);
    await database.replaceWith(backup);
  },
});

/** Every client has just resumed and heard nothing since, so none has a live message to go by. */
const restoreQuietDatabase: Aim = (system) => ({
  target: "postgres",
  async run() {
    const { database, writers, clients } = system;
    const backup = await database.copy();
    await awaitFreshMessages(system, STEP_PATIENCE_MS);
    const reconnect = async (damage: () => unknown): Promise<void> => {
      await damage();
      await sleep(50);
      await laggards(clients, ({ client }) => client.connected, STEP_PATIENCE_MS);
    };
    await writers.pauseDuring(async () => {
      await sleep(100);
      await reconnect(() => clients.map(({ proxy }) => proxy.cut()));
      await reconnect(() => database.replaceWith(backup));
    });
  },
});

/** The standby is cut off when it has some writers' commits and not yet the sequencer's, which readers then get. */
const promoteStandby: Aim = ({ database }) => ({
  target: "postgres",
  async run(holdMs) {
    const replication = await startProxy(database.cluster.url);
    try {
      const standby = await database.copy(replication.url);
      await withClient(database.cluster.url, async (client) => {
        await client.query("begin; lock table herald.log in share mode");
        await sleep(60);
        const { rows } = await client.query("select pg_current_wal_flush_lsn() as lsn");
        await untilTrue(standby, `pg_last_wal_receive_lsn() >= '${rows[0].lsn}'`);
        replication.refuse();
      });
      await sleep(holdMs / 2);
      await database.replaceWith(standby);
    } finally {
      await replication.close();
    }
  },
});

/** This is what a restore without the log's data leaves, or an operator who needed the disk. */
const emptyLog: Aim = ({ database }) => ({
  target: "postgres",
  run: () => database.rewind(() => database.query("truncate herald.log")),
});

function refuseClients({ links }: System, refusing: boolean): void {
  for (const proxy of links.get("client-edge") ?? []) refusing ? proxy.refuse() : proxy.restore();
}

/**
 * A Hub that goes back could give out a cursor again. The break after the backup moves the clients' cursors as far as
 * the restore will move the Hub's, and the clients stay away while the Hub counts up to them.
 */
const restoreHubs: Aim = (system) => ({
  target: "worker",
  async run(holdMs) {
    const { edge, links, listeners } = system;
    const atEdge = listeners.filter(({ name }) => name.startsWith("edge"));
    await awaitFreshMessages(system, STEP_PATIENCE_MS, atEdge);
    edge.backUpHubs();
    for (const proxy of links.get("bridge-postgres") ?? links.get("hub-postgres") ?? []) proxy.cut();
    await awaitFreshMessages(system, STEP_PATIENCE_MS, atEdge);
    refuseClients(system, true);
    await edge.worker.kill();
    edge.restoreHubs();
    await edge.worker.restart();
    await sleep(holdMs);
    refuseClients(system, false);
  },
});

/** Each takes some seconds. */
export const REWINDS: Record<string, Aim> = {
  "restore Postgres": restoreDatabase,
  "restore Postgres, quiet": restoreQuietDatabase,
  "promote a standby": promoteStandby,
  "restore the Hubs": restoreHubs,
};

export const LOG_REWINDS: Record<string, Aim> = { "empty the log": emptyLog };
