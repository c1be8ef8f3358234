// Puts the model of Postgres on the simulated network, and gives the driver by which the library reaches it.
import type { Sink } from "../../../src/core/driver.ts";
import { HeraldError } from "../../../src/core/errors.ts";
import { topicText } from "../../../src/core/topics.ts";
import type { Query, SqlConnection, SqlDriver } from "../../../src/drivers/sql-driver.ts";
import { Templates, UNKNOWN_TABLE } from "../../../src/questions/templates.ts";
import type { End } from "../runtime/network.ts";
import { running } from "../runtime/running.ts";
import { type Machine, Process } from "../runtime/scheduler.ts";
import type { Database, Session } from "./database.ts";
import { SqlError } from "./statement.ts";
import { execute } from "./statements.ts";

/** What a client has the server do. The rows that it gives are the reply. */
type Command = (database: Database, session: Session) => object[];

type Reply = object[] | SqlError | { readonly channel: string; readonly payload: string };

const ADDRESS = "postgres";

export class PostgresServer {
  readonly machine: Machine;
  readonly database: Database;
  process!: Process;
  /** Until then the log's notifications are held back, so that each reader's live stream lags behind its queries. */
  readonly quietUntil = new Map<string, number>();

  constructor(machine: Machine, database: Database) {
    this.machine = machine;
    this.database = database;
    this.start();
  }

  start(): void {
    this.process = new Process(this.machine);
    this.database.start();
    running.network.servers.set(ADDRESS, { process: this.process, accept: (end) => this.#accept(end) });
  }

  crash(noticeMs?: number): void {
    running.network.kill(this.process, noticeMs);
    for (const session of this.database.sessions) this.database.endSession(session);
  }

  #accept(end: End): void {
    const { database } = this;
    const { scheduler } = running;
    const session: Session = {
      channels: new Set(),
      notify: (channel, payload) => {
        const until =
          channel === "herald.log" ? (this.quietUntil.get(end.peer.process.machine.name) ?? 0) : 0;
        if (until > scheduler.now) scheduler.at(until, end.process, () => end.send({ channel, payload }));
        else end.send({ channel, payload });
      },
    };
    database.sessions.add(session);
    end.onData = (command) => {
      try {
        end.send((command as Command)(database, session));
      } catch (error) {
        if (!(error instanceof SqlError)) throw error;
        end.send(error);
      }
    };
    end.onEnd = () => database.endSession(session);
  }
}

function openSession(sink?: Sink): SqlConnection {
  const end = running.network.dial(ADDRESS);
  const waiting: { resolve(rows: never): void; reject(error: unknown): void }[] = [];
  const ended = (): HeraldError =>
    new HeraldError("CONNECTION_FAILED", "The connection to Postgres has ended.");
  const failWaiting = (): void => {
    for (const { reject } of waiting.splice(0)) reject(ended());
  };
  const send = <Result>(command: Command): Promise<Result> =>
    new Promise((resolve, reject) => {
      if (!end.isOpen) return reject(ended());
      waiting.push({ resolve, reject });
      end.send(command);
    });
  const change: (how: "add" | "delete") => SqlConnection["listen"] = (how) => (topics) =>
    send((_, { channels }) => {
      for (const topic of topics) channels[how](topicText(topic));
      return [];
    });
  end.onData = (data) => {
    const reply = data as Reply;
    if (Array.isArray(reply)) waiting.shift()?.resolve(reply as never);
    else if (reply instanceof SqlError) waiting.shift()?.reject(reply);
    else sink?.deliver({ type: "message", ...reply });
  };
  end.onEnd = () => {
    sink?.lost(ended());
    failWaiting();
  };
  return {
    query: (text, params = []) =>
      send((database, session) => {
        const rows = execute(text, params, database, session);
        if (running.logsWire)
          running.log(
            `to ${end.process.machine.name}:`,
            text.replace(/\s+/g, " "),
            JSON.stringify([params, rows]),
          );
        return rows;
      }),
    listen: change("add"),
    unlisten: change("delete"),
    ping: () => send(() => []),
    async close() {
      end.close();
      failWaiting();
    },
  };
}

const queryApart: Query = async <Row>(text: string, params?: readonly (string | null)[]) => {
  const session = openSession();
  return session.query<Row>(text, params).finally(session.close);
};

export const postgresDriver = (): SqlDriver => ({
  sql: true,
  async connect(sink) {
    const session = openSession(sink);
    await session.ping();
    return session;
  },
  query: queryApart,
  // No statement of the model is slow or locked, so none needs to wait for a turn.
  questions: { templates: new Templates(), queryFor: () => queryApart, tableOf: async () => UNKNOWN_TABLE },
  close: async () => {},
});
