-- A watch becomes a type. Its triggers store it as the same JSON as before.

create type herald.watch_definition as (
  -- The watched table.
  root regclass,
  -- The start of its triggers' names.
  prefix text,
  -- The options of herald.watch.
  name text,
  channel text,
  columns text[],
  operations text[],
  durable boolean,
  rows boolean,
  condition text,
  -- The columns that the channel names, in order.
  channel_columns text[],
  -- The columns that the condition may name, and their types.
  condition_columns text[],
  condition_types text[],
  -- The table's name and the schemas that the condition was written for.
  alias text,
  search_path text,
  key text[],
  -- The table's identity and its columns' numbers, by which a renamed column is found.
  origin text,
  positions jsonb,
  -- The name of the compiled function, if the watch has one.
  function text
);

-- The system columns of a change's two rows, which only its trigger can read.
create type herald.system_columns as (old_xmin xid, old_cmax cid, new_xmax xid, new_cmin cid, new_ctid tid);

-- The functions that took a watch as JSON go, except those that compiled triggers call. Users' views may depend on
-- herald.watches, so it stays, with a definition that needs none of them.
do $$
declare
  outdated text := (
    select string_agg(oid::regprocedure::text, ', ') from pg_proc
    where pronamespace = 'herald'::regnamespace and (
      proargnames && '{watch,options}' and proname not in ('firing_table', 'deliver', 'row_messages', 'truncate_messages')
      or proname in ('family', 'origin', 'shape', 'pick', 'find_watch', 'find_watches', 'rows_watches', 'if_definer')
    )
  );
begin
  if to_regclass('herald.watches') is not null then
    execute (
      select 'create or replace view herald.watches as select ' || string_agg(format(
        'null::%s %s as %I', format_type(atttypid, atttypmod), 'collate ' || nullif(attcollation, 0)::regcollation, attname
      ), ', ' order by attnum)
      from pg_attribute where attrelid = 'herald.watches'::regclass
    );
  end if;
  if outdated is not null then
    execute 'drop function ' || outdated;
  end if;
  drop view if exists herald.watch_triggers;
end
$$;
