// A model of a Postgres server with the schema herald: its tables, its sessions, and the ways in which it goes back.
import type { Group } from "./group.ts";
import { Log, type Written } from "./log.ts";

export interface Item {
  readonly id: number;
  readonly value: number;
}

/** All that a backup holds. */
export interface Tables {
  readonly log: Log;
  group: Group | undefined;
  /** The application's watched table, in the order of its key. */
  items: readonly Item[];
  /** Every message that this history has committed, pruned or not. */
  written: readonly Written[];
}

export interface Session {
  readonly channels: Set<string>;
  notify(channel: string, payload: string): void;
}

/** How much one call gives. The real limits are in bytes too, so a reader must put up with any. */
export interface PageSizes {
  readonly messages: number;
  readonly rows: number;
}

const copyOf = ({ log, group, ...rest }: Tables): Tables => ({
  ...rest,
  log: log.copy(),
  group: group?.copy(log),
});

export class Database {
  tables: Tables;
  readonly pageSizes: PageSizes;
  readonly sessions = new Set<Session>();
  /** Who holds each advisory lock. */
  readonly locks = new Map<string, Session>();
  /** The states that the tables have been in, oldest first. */
  readonly backups: Tables[] = [];
  /** Counts the server's starts and the log's files, either of which is a new epoch. */
  epoch = 1;
  readonly #clockMs: () => number;

  constructor(clockMs: () => number, pageSizes: PageSizes) {
    this.#clockMs = clockMs;
    this.pageSizes = pageSizes;
    this.tables = { log: new Log(this.clock), group: undefined, items: [], written: [] };
  }

  /** In microseconds. */
  get clock(): number {
    return Math.floor(this.#clockMs() * 1000);
  }

  notify(channel: string, payload = ""): void {
    for (const session of this.sessions) if (session.channels.has(channel)) session.notify(channel, payload);
  }

  /** Commits one transaction in durable mode. */
  commit(written: readonly Written[], items: readonly Item[] = this.tables.items): void {
    const { tables } = this;
    this.backUp();
    tables.log.pending = [...tables.log.pending, ...written];
    tables.written = [...tables.written, ...written];
    tables.items = items;
    if (this.locks.has("asleep")) this.notify("herald.wake");
  }

  sequence(): number {
    const { log } = this.tables;
    if (!log.pending.length) return 0;
    this.backUp();
    this.notify("herald.log");
    return log.sequence(this.clock);
  }

  prune(through: number): void {
    const { log, group } = this.tables;
    group?.passPruned(log, through);
    log.prune(through);
  }

  truncateLog(): void {
    this.tables.log.truncate(this.clock);
    this.epoch++;
  }

  backUp(): void {
    this.backups.push(copyOf(this.tables));
  }

  /** Goes back to a backup and forgets the later ones. It ends no session and notifies nobody. */
  restore(index: number): void {
    this.backups.length = index + 1;
    this.tables = copyOf(this.backups[index] as Tables);
    this.epoch++;
  }

  unlockAll(session: Session): void {
    for (const [name, holder] of this.locks) if (holder === session) this.locks.delete(name);
  }

  endSession(session: Session): void {
    this.unlockAll(session);
    this.sessions.delete(session);
  }
}
