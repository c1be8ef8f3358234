// Elects one session per name, by an advisory lock. The sequencer, the groups and `whileLeader` all use this.
import { Wakeup } from "../core/async/wakeup.ts";
import type { SharedConnection } from "../drivers/shared-connection.ts";

/** How often a candidate tries the lock. With the heartbeat, that stays under one query a second. */
export const DEFAULT_POLL_MS = 2_000;

/** Where a leader says that it has stepped down, so that nobody has to wait for the next poll. */
const VACANCY_CHANNEL = "herald.vacancy";

/** How long a closing leader tries to tell the others, who otherwise notice at their next poll. */
export const RESIGN_MS = 500;

const MAX_SETTING_MS = 2 ** 31 - 1;

/**
 * Prepares a session for holding locks. The server ends it after `leaseMs` without a query, so that a frozen
 * leader cannot keep them.
 */
export async function takeLease(session: SharedConnection, leaseMs: number): Promise<void> {
  await session.query(
    "select set_config('idle_session_timeout', $1, false), set_config('tcp_user_timeout', $1, false)",
    [String(Math.min(Math.ceil(leaseMs), MAX_SETTING_MS))],
  );
}

interface Candidacy {
  readonly name: string;
  readonly pollMs: number;
  /** Runs after each attempt that finds the lock held by another session. */
  standBy(): void | Promise<void>;
}

/** Resolves once the session holds the lock of `name`, or `signal` has aborted. */
export async function winElection(
  session: SharedConnection,
  candidacy: Candidacy,
  signal: AbortSignal,
): Promise<void> {
  const vacancy = new Wakeup();
  await session.listen(VACANCY_CHANNEL, vacancy.wake, signal);
  while (!signal.aborted) {
    // herald.leader_pid finds the holder by the same key.
    const [tried] = await session.query<{ won: boolean }>(
      "select pg_try_advisory_lock(hashtextextended('herald.' || $1::text, 0)) as won",
      [candidacy.name],
    );
    if (tried?.won) return;
    await candidacy.standBy();
    await vacancy.wait(candidacy.pollMs, signal);
  }
}

/** Gives up the lock of `name` alone, and tells the candidates. */
export async function stepDown(session: SharedConnection, name: string): Promise<void> {
  await session.query(
    `select pg_advisory_unlock(hashtextextended('herald.' || $1::text, 0)), pg_notify('${VACANCY_CHANNEL}', '')`,
    [name],
  );
}

/** Gives up every lock of the session, and tells the candidates. */
export async function resign(session: SharedConnection): Promise<void> {
  await session.query(`select pg_advisory_unlock_all(); notify "${VACANCY_CHANNEL}"`);
}
