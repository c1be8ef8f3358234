// What a watch adds to a bulk insert, against the row triggers that people write by hand.
import pg from "pg";
import { install } from "../../src/index.ts";
import { startPostgres } from "../../test/support/postgres.ts";
import { clockMs, type Suite } from "../harness.ts";

const TITLE = "A watched 100,000-row insert";
const OPTIONS_TITLE = "A watched 100,000-row insert, by option";

const byHand = (statement: string): string => `
  create or replace function report() returns trigger language plpgsql as $$ begin ${statement}; return null; end $$;
  create trigger report after insert on orders for each row execute function report()`;

const CHANGE = `json_build_object(
  'op', lower(tg_op), 'schema', tg_table_schema, 'table', tg_table_name,
  'key', json_build_object('id', new.id), 'new', new, 'old', old)::text`;

const watch = (options = ""): string => `select herald.watch('orders'${options && `, ${options}`})`;

export const againstHandWritten: Suite = async (bench) => {
  if (!bench.wants(TITLE) && !bench.wants(OPTIONS_TITLE)) return;
  const rows = bench.quick ? 2_000 : 100_000;
  const cluster = await startPostgres({ settings: { fsync: "on", autovacuum: "off" } });
  const writer = new pg.Client(cluster.url);
  const listener = new pg.Client(cluster.url);
  try {
    await install(cluster.url);
    await Promise.all([writer.connect(), listener.connect()]);
    await listener.query(`listen orders; listen "orders.1"`);
    let heard = 0;
    listener.on("notification", () => heard++);

    /** Times the insert and its commit, then counts the messages: those heard, and those in `store`. */
    const insert =
      (setup: string, { store = "outbox", expected = rows } = {}) =>
      async (): Promise<number> => {
        await writer.query(`
          drop table if exists orders, outbox;
          truncate herald.pending;
          create table outbox (id bigint generated always as identity primary key, channel text, payload text);
          create table orders (id bigint primary key, tenant int, item text, status text, at timestamptz default now());
          ${setup}`);
        await writer.query("checkpoint");
        heard = 0;
        const startedMs = clockMs();
        await writer.query(
          `insert into orders select n, 1, 'green tea ' || n, 'open' from generate_series(1, ${rows}) n`,
        );
        const elapsedMs = clockMs() - startedMs;

        // A session is sent what was committed before its query, by the time that the query ends.
        const stored = await listener.query(`select count(*)::int as count from ${store}`);
        const messages = heard + stored.rows[0].count;
        if (messages !== expected) throw new Error(`${messages} messages arrived, of ${expected}.`);
        return elapsedMs;
      };

    await bench.compare({
      title: TITLE,
      unit: "ms",
      better: "lower",
      warmUp: true,
      contenders: {
        "herald.watch": insert(watch()),
        "by hand, same message": insert(byHand(`perform pg_notify('orders', ${CHANGE})`)),
        "by hand, the row alone": insert(byHand("perform pg_notify('orders', row_to_json(new)::text)")),
        "no trigger": insert("", { expected: 0 }),
      },
      targets: [
        { against: "by hand, same message", atMost: 1.5 },
        { against: "by hand, the row alone", atMost: 1.5 },
      ],
    });
    await bench.compare({
      title: OPTIONS_TITLE,
      unit: "ms",
      better: "lower",
      contenders: {
        "no options": insert(watch()),
        "a channel by tenant": insert(watch("channel => 'orders.{tenant}'")),
        columns: insert(watch("columns => '{id,status}'")),
        condition: insert(watch("condition => 'tenant > 0'")),
        durable: insert(watch("durable => true"), { store: "herald.pending" }),
        "by hand, to an outbox table": insert(
          byHand(`insert into outbox (channel, payload) values ('orders', ${CHANGE})`),
        ),
      },
    });
  } finally {
    await Promise.all([writer.end(), listener.end()]);
    await cluster.destroy();
  }
};
