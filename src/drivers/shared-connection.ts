// One Postgres session that elections, the sequencer and a reader share, each hearing its own notifications.
import type { ConnectContext } from "../core/driver.ts";
import type { Pingable } from "../core/feed/supervisor.ts";
import { partialSink, type Query, type SqlDriver } from "./sql-driver.ts";

export interface SharedConnection extends Pingable {
  readonly query: Query;
  /**
   * Calls `hear` for each notification on `channel`, from when this resolves until `signal` aborts. Any role can
   * send one, so a caller must treat it as a hint and check the database.
   */
  listen(channel: string, hear: (payload: string) => void, signal: AbortSignal): Promise<void>;
}

export async function openSharedConnection(
  sql: SqlDriver,
  context: ConnectContext,
  lost: (error: unknown) => void,
): Promise<SharedConnection> {
  const hearers = new Map<string, Set<(payload: string) => void>>();
  const sink = partialSink({
    deliver(entry) {
      if (entry.type === "message") for (const hear of hearers.get(entry.channel) ?? []) hear(entry.payload);
    },
    lost,
  });
  const connection = await sql.connect(sink, context);
  return {
    query: connection.query,
    ping: () => connection.ping(),
    close: () => connection.close(),
    async listen(channel, hear, signal) {
      if (signal.aborted) return;
      const set = hearers.get(channel) ?? new Set();
      hearers.set(channel, set.add(hear));
      signal.addEventListener("abort", () => set.delete(hear), { once: true });
      await connection.listen([channel]);
    },
  };
}
