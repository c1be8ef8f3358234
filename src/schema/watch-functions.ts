// What installing and uninstalling do about the functions that herald.watch writes.
import type { Query } from "../drivers/sql-driver.ts";

/**
 * Compiles the watches that the install script had to leave, because writers held their tables. Each table has a
 * transaction of its own, so that its writers never wait for another table. `preamble` starts each transaction.
 */
export async function compileWatches(query: Query, preamble: string): Promise<void> {
  const tables = await query<{ id: string }>(
    "select distinct relation::oid::text as id from herald.watch_triggers where on_root",
  );
  for (const { id } of tables) await query(`${preamble} select herald.compile_watches(${Number(id)}::oid)`);
}

/** Drops the schema, which takes every watch's triggers, and then the functions that watches and queries have in other schemas. */
export const DROP_SCHEMA = `
do $$
declare
  outside text[] := '{}';
  functions text;
begin
  if to_regclass('herald.watch_functions') is not null then
    outside := array(select concat_ws(', ', reporter, reader) from herald.watch_functions);
  end if;
  outside := outside || array(
    select oid::regprocedure::text from pg_proc
    where proname ~ '^herald_query_[0-9a-f]{16}(_run|_route)?$' and pronamespace <> to_regnamespace('herald')
  );
  drop schema if exists herald cascade;
  foreach functions in array outside loop
    begin
      execute 'drop function if exists ' || functions;
    exception when insufficient_privilege then
      raise warning 'pgherald: only its owner can drop %, which is no longer used.', functions;
    end;
  end loop;
end
$$;`;

/** The functions that an uninstall had no right to drop, by owner. It finds them as herald.watch_functions did. */
export const leftoverFunctions = (query: Query): Promise<{ owner: string; functions: string }[]> =>
  query(`
    select one.proowner::regrole::text as owner, string_agg(one.oid::regprocedure::text, ', ' order by one.proname) as functions
    from pg_proc as reporter
    join pg_proc as one on (one.pronamespace, one.proowner) = (reporter.pronamespace, reporter.proowner)
      and one.proname in (reporter.proname, (reporter.proname || '_rows')::name)
    where reporter.proname ~ '^watch_.*_[0-9a-f]{12}$' and strpos(reporter.prosrc, '-- Written by herald.watch.') > 0
    group by 1 order by 1`);
