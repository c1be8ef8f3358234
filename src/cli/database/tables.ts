// Finds the table that a user has named on the command line.
import type { Query } from "../../drivers/sql-driver.ts";
import { Failure } from "../failure.ts";

/** Reads the name as SQL does. Failing that, it takes the name literally, because a shell removes quotes. */
export async function findTable(query: Query, given: string): Promise<string> {
  const name = given.trim();
  const [asSql] = await query<{ found: string | null }>("select to_regclass($1::text)::text as found", [
    name,
  ]).catch((error: { code?: string }) => {
    // These codes mean that the text is not a valid name in SQL.
    if (["42601", "42602", "0A000"].includes(error.code ?? "")) return [];
    throw error;
  });
  if (asSql?.found) return asSql.found;

  const similar = await query<{ found: string; exact: boolean }>(
    `select c.oid::regclass::text as found,
       relname::text = $1 and pg_table_is_visible(c.oid) or nspname || '.' || relname = $1 as exact
     from pg_class c join pg_namespace n on n.oid = relnamespace
     where relkind in ('r', 'p') and nspname !~ '^(pg_|information_schema$|herald$)'
       and (lower($1) in (lower(relname), lower(nspname || '.' || relname))
         or lower(left(relname, 2)) = lower(left(regexp_replace($1, '^.*[.]|"', '', 'g'), 2)))
     order by exact desc, abs(length(relname) - length($1)), 1 limit 3`,
    [name],
  );
  if (similar[0]?.exact) return similar[0].found;
  const hint = similar.length ? ` Did you mean ${similar.map(({ found }) => found).join(" or ")}?` : "";
  throw new Failure(`There is no table "${name}" in this database.${hint}`);
}
