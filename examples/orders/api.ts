// What the page may ask of the database. A write answers with nothing: the page hears of it through the edge.
import type pg from "pg";

const MAX_ITEM_LENGTH = 200;
const MAX_QUANTITY = 9_999;
const STATUSES = ["new", "packed", "shipped"];

/** A request that is turned down, with words meant for the person at the page. */
export class Refusal extends Error {
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }
}

export type Body = Record<string, unknown>;

/** Resolves with the JSON to answer, if any. */
export type Route = (request: { id: string | undefined; body: Body }) => Promise<object | undefined>;

/** Checks the fields that are present, and gives them in the order item, quantity, status. */
function fields({ item, quantity, status }: Body): unknown[] {
  const name = typeof item === "string" ? item.trim() : "";
  if (item !== undefined && (!name || name.length > MAX_ITEM_LENGTH || name.includes("\0"))) {
    throw new Refusal(400, `Name the item in 1 to ${MAX_ITEM_LENGTH} characters of text.`);
  }
  const count = Number.isInteger(quantity) ? (quantity as number) : 0;
  if (quantity !== undefined && (count < 1 || count > MAX_QUANTITY)) {
    throw new Refusal(400, `Give the quantity as a whole number from 1 to ${MAX_QUANTITY}.`);
  }
  if (status !== undefined && !STATUSES.includes(status as string)) {
    throw new Refusal(400, `Give the status as one of ${STATUSES.join(", ")}.`);
  }
  return [name || undefined, quantity, status];
}

/** The routes by method and path. `bridgeName` is the `application_name` of the bridge's connections. */
export function createRoutes(pool: pg.Pool, bridgeName: string): Record<string, Route> {
  const write = async (sql: string, params: unknown[], whenNone: string): Promise<undefined> => {
    const { rowCount } = await pool.query(sql, params);
    if (rowCount === 0) throw new Refusal(404, whenNone);
  };
  const gone = "That order no longer exists.";
  const step = (id: string | undefined, assignment: string): Promise<undefined> =>
    write(`update orders set ${assignment} where id = $1::bigint`, [id], gone);
  return {
    // This one is for scripts. The page gets its rows through the edge.
    "GET /api/orders": async () => {
      const { rows } = await pool.query("select to_json(orders) as row from orders order by id");
      return rows.map(({ row }) => row);
    },
    "POST /api/orders": ({ body }) =>
      write(
        "insert into orders (item, quantity, status) values ($1, $2, $3)",
        fields({ item: "", quantity: 1, status: "new", ...body }),
        "The order was not added.",
      ),
    "PATCH /api/orders/:id": ({ id, body }) =>
      write(
        `update orders
         set item = coalesce($2, item), quantity = coalesce($3, quantity), status = coalesce($4, status)
         where id = $1::bigint`,
        [id, ...fields(body)],
        gone,
      ),
    // A page's rows may be out of date, so its buttons ask for a step from whatever the order holds now.
    "POST /api/more/:id": ({ id }) => step(id, `quantity = quantity + (quantity < ${MAX_QUANTITY})::int`),
    "POST /api/fewer/:id": ({ id }) => step(id, "quantity = greatest(quantity - 1, 1)"),
    "POST /api/advance/:id": ({ id }) =>
      step(id, "status = case status when 'new' then 'packed' when 'packed' then 'shipped' else 'new' end"),
    "DELETE /api/orders/:id": ({ id }) => write("delete from orders where id = $1::bigint", [id], gone),
    "GET /api/clock": async () => {
      const { rows } = await pool.query(
        "select (extract(epoch from clock_timestamp()) * 1000)::float8 as now",
      );
      return rows[0];
    },
    // The backend that holds the lock of the bridge's leadership is spared.
    "POST /api/terminate": () =>
      write(
        `select pg_terminate_backend(pid) from pg_stat_activity
         where application_name = $1 and pid is distinct from herald.leader_pid('bridge:' || $1)`,
        [bridgeName],
        "The bridge is not listening right now. Try again once it has reconnected.",
      ),
  };
}
