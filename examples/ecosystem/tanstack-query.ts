// TanStack Query: every message, and every gap, makes a query load again.
// In a browser, import `connect` from "pgherald/client" and pass the gateway's URL. The rest is the same.
import { QueryClient, QueryObserver } from "@tanstack/query-core";
import pg from "pg";
import { connect } from "pgherald";

const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL });
await pool.query("create table if not exists shows (title text)");
const herald = await connect(process.env.DATABASE_URL);
const queryClient = new QueryClient({ defaultOptions: { queries: { staleTime: Infinity } } });
const queryKey = ["shows"];

// Listen before the first load, so that no change falls between the two.
await herald.listen("shows", async () => {
  // Invalidating does not restart a first load, which may have read the table before this change.
  await queryClient.cancelQueries({ queryKey });
  void queryClient.invalidateQueries({ queryKey });
});

const queryFn = async () =>
  (await pool.query("select title from shows order by 1")).rows.map((row) => row.title);
const observer = new QueryObserver(queryClient, { queryKey, queryFn }); // This is what useQuery makes.

/** Prints the list once it has `count` titles. */
async function printWhenItHas(count: number): Promise<void> {
  await new Promise<void>((resolve) => observer.subscribe(({ data }) => data?.length === count && resolve()));
  console.log(`Shows: ${observer.getCurrentResult().data?.join(", ") || "none"}`);
}

await printWhenItHas(0);
await Promise.all([printWhenItHas(1), pool.query("insert into shows values ('Carmen'); notify shows")]);

// Nobody announces this row, and the listener's connection is cut. The gap alone makes the query load again.
await pool.query("insert into shows values ('Tosca')");
const cut = `select pg_terminate_backend(pid) from pg_stat_activity
  where datname = current_database() and application_name = 'pgherald'`;
await Promise.all([printWhenItHas(2), pool.query(cut)]);

observer.destroy();
queryClient.clear();
await herald.close();
await pool.end();
