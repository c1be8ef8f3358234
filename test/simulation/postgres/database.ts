// A model of a Postgres server with the schema herald: its tables, its sessions, and the ways in which it goes back.
import { ROOM_PREFIX } from "../../../src/core/topics.ts";
import type { Group } from "./group.ts";
import { Log, type Written } from "./log.ts";
import { RoomTables } from "./rooms.ts";

export interface Item {
  readonly id: number;
  readonly value: number;
}

/** All that a backup holds. */
export interface Tables {
  readonly log: Log;
  group: Group | undefined;
  readonly rooms: RoomTables;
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

/** One thing that was done to the tables. A restore goes back to how they were `before` the step of that number. */
export type Step =
  | { type: "statement"; text: string; params: readonly (string | null)[]; rows: object[] }
  | { type: "commit"; written: readonly Written[] }
  | { type: "prune"; through: number }
  | { type: "truncate" }
  | { type: "restore"; before: number };

const copyOf = ({ log, group, rooms, ...rest }: Tables): Tables => ({
  ...rest,
  log: log.copy(),
  rooms: rooms.copy(),
  group: group?.copy(log),
});

export class Database {
  tables: Tables;
  readonly pageSizes: PageSizes;
  readonly sessions = new Set<Session>();
  /** Who holds each advisory lock. */
  readonly locks = new Map<string, Session>();
  /** The states that the tables have been in, oldest first. */
  readonly backups: { readonly tables: Tables; readonly step: number }[] = [];
  readonly transcript: Step[] = [];
  /** How often the server has started, and how many files the log has had. */
  starts = 0;
  #files = 0;
  #roomWrites = 0;
  readonly #clockMs: () => number;

  constructor(clockMs: () => number, pageSizes: PageSizes) {
    this.#clockMs = clockMs;
    this.pageSizes = pageSizes;
    this.tables = {
      log: new Log(this.clock),
      group: undefined,
      rooms: new RoomTables(),
      items: [],
      written: [],
    };
  }

  get epoch(): string {
    return `${this.starts} ${this.#files}`;
  }

  /** In microseconds. */
  get clock(): number {
    return Math.floor(this.#clockMs() * 1000);
  }

  notify(channel: string, payload = ""): void {
    for (const session of this.sessions) if (session.channels.has(channel)) session.notify(channel, payload);
  }

  runStatement(text: string, params: readonly (string | null)[], run: () => object[]): object[] {
    const rows = run();
    this.transcript.push({ type: "statement", text, params, rows });
    return rows;
  }

  /** Commits one transaction in durable mode. */
  commit(written: readonly Written[], items: readonly Item[] = this.tables.items): void {
    const { tables } = this;
    this.backUp();
    this.transcript.push({ type: "commit", written });
    tables.log.pending = [...tables.log.pending, ...written];
    tables.written = [...tables.written, ...written];
    tables.items = items;
    if (this.locks.has("asleep")) this.notify("herald.wake");
  }

  /** Runs one transaction on the tables of rooms, and logs what their trigger reports. */
  changeRooms<Result>(change: (rooms: RoomTables, nowMs: number) => Result): Result {
    const { rooms, log } = this.tables;
    const result = change(rooms, this.#clockMs());
    const txid = `${++this.#roomWrites}`;
    const written = rooms.messages.splice(0).map(({ room, ...message }, place, all) => ({
      id: `r${txid}.${place}`,
      channel: ROOM_PREFIX + room,
      payload: JSON.stringify({ ...message, table: "members", txid }),
      continues: all.slice(place + 1).some((later) => later.room === room),
      unreadable: false,
    }));
    log.pending = [...log.pending, ...written];
    if (written.length && this.locks.has("asleep")) this.notify("herald.wake");
    return result;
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
    this.transcript.push({ type: "prune", through });
    group?.passPruned(log, through);
    log.prune(through);
  }

  truncateLog(): void {
    this.transcript.push({ type: "truncate" });
    this.tables.log.truncate(this.clock);
    this.#files++;
  }

  backUp(): void {
    this.backups.push({ tables: copyOf(this.tables), step: this.transcript.length });
  }

  /** Goes back to a backup and forgets the later ones. It ends no session and notifies nobody. */
  restore(index: number): void {
    const { tables, step } = this.backups[index] as Database["backups"][number];
    this.transcript.push({ type: "restore", before: step });
    this.backups.length = index + 1;
    this.tables = copyOf(tables);
    this.#files++;
  }

  unlockAll(session: Session): void {
    for (const [name, holder] of this.locks) if (holder === session) this.locks.delete(name);
  }

  endSession(session: Session): void {
    this.unlockAll(session);
    this.sessions.delete(session);
  }
}
