-- How a watch is stored and found. Every role may call these.
--
-- In code, a watch is a herald.watch_definition, whose fields the migrations 014 and 015 explain. It is
-- stored only as JSON in the argument of its triggers, so it is dumped, restored and dropped with its table. Only this
-- file knows the keys of that JSON.

-- The triggers of every watch. `stored` is null on those that name herald.log_change, whose argument is a template.
create or replace view herald.watch_triggers as
select
  tgrelid::regclass as relation,
  tgname as name,
  tgenabled in ('O', 'A') as enabled,
  tgparentid <> 0 as cloned,
  tgname ~ '^0_herald_[0-9a-f]+_(rows|truncate)$' and tgparentid = 0 as on_root,
  left(tgname, 18) as prefix,
  case when tgname !~ '_log$' and starts_with(argument, '{"') then argument::jsonb end as stored,
  argument,
  tgfoid as function,
  pg_trigger.oid as id,
  tgenabled = 'A' as always
from pg_trigger,
  lateral (select convert_from(
    substring(tgargs for greatest(position(decode('00', 'hex') in tgargs) - 1, 0)), getdatabaseencoding()
  )) as first (argument)
where tgname ~ '^0_herald_[0-9a-f]{8}_(member_|input_|)(rows|truncate|truncated|log|rows_log|truncate_log)$';

-- A JSON array of strings as an array. Anything else is null.
create or replace function herald.text_array(list jsonb) returns text[]
language plpgsql immutable set search_path = pg_catalog, pg_temp as $$
begin
  if jsonb_typeof(list) = 'array' then
    return array(select jsonb_array_elements_text(list));
  end if;
  return null;
end
$$;

-- The watch of the table `root` that a trigger stores. The name of that trigger is a surer source of `prefix`.
create or replace function herald.parse_watch(stored jsonb, root regclass, prefix text default null)
returns herald.watch_definition
language plpgsql immutable set search_path = pg_catalog, pg_temp as $$
declare
  watch herald.watch_definition;
begin
  watch.root := root;
  watch.prefix := coalesce(prefix, stored ->> 'prefix');
  watch.name := stored ->> 'name';
  watch.channel := stored ->> 'channel';
  watch.channel_columns := herald.text_array(stored -> 'channelColumns');
  watch.columns := herald.text_array(stored -> 'columns');
  watch.operations := herald.text_array(stored -> 'operations');
  watch.durable := not stored @> '{"durable": false}';
  watch.rows := stored @> '{"rows": true}';
  watch.key := herald.text_array(stored -> 'key');
  watch.origin := stored ->> 'origin';
  watch.positions := stored -> 'positions';
  watch.function := stored ->> 'function';
  watch.table_name := stored ->> 'tableName';
  if jsonb_exists(stored, 'condition') then
    watch.condition := stored ->> 'condition';
    watch.condition_columns := herald.text_array(stored -> 'conditionColumns');
    watch.condition_types := herald.text_array(stored -> 'conditionTypes');
    watch.alias := stored ->> 'alias';
    watch.search_path := stored ->> 'searchPath';
    watch.input_tables := herald.text_array(stored -> 'inputTables');
    watch.input_views := herald.text_array(stored -> 'inputViews');
    watch.input_functions := herald.text_array(stored -> 'inputFunctions');
    watch.input_digest := stored ->> 'inputDigest';
    watch.unseen_input := stored ->> 'unseenInput';
  end if;
  return watch;
end
$$;

-- The watch as its triggers store it.
create or replace function herald.stored_watch(watch herald.watch_definition) returns jsonb
language sql stable set search_path = pg_catalog, pg_temp as $$
  select jsonb_strip_nulls(jsonb_build_object(
    'version', 2,
    'prefix', watch.prefix,
    'name', watch.name,
    'channel', watch.channel,
    'channelColumns', watch.channel_columns,
    'columns', watch.columns,
    'operations', watch.operations,
    'durable', watch.durable,
    'rows', watch.rows,
    'key', watch.key,
    'origin', watch.origin,
    'positions', watch.positions,
    'function', watch.function,
    'condition', watch.condition,
    'conditionColumns', watch.condition_columns,
    'conditionTypes', watch.condition_types,
    'alias', watch.alias,
    'searchPath', watch.search_path,
    'tableName', watch.table_name,
    'inputTables', watch.input_tables,
    'inputViews', watch.input_views,
    'inputFunctions', watch.input_functions,
    'inputDigest', watch.input_digest,
    'unseenInput', watch.unseen_input
  ))
$$;

-- The table's watch of this name or, with no name, all its watches. Null if there is none.
create or replace function herald.find_watches(root regclass, name text) returns herald.watch_definition[]
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return (
    select array_agg(distinct herald.parse_watch(stored, root, prefix))
    from herald.watch_triggers
    where relation = root and on_root and stored is not null
      and (find_watches.name is null or stored ->> 'name' = find_watches.name)
  );
end
$$;

-- The table's watch of this name, or its unnamed one. Null if there is none.
create or replace function herald.find_watch(root regclass, name text) returns herald.watch_definition
language sql stable set search_path = pg_catalog, pg_temp as $$
  select * from unnest(herald.find_watches(root, name)) as watch where watch.name is not distinct from find_watch.name limit 1
$$;

-- The table's watch whose triggers have this prefix. Null if there is none.
create or replace function herald.watch_with_prefix(root regclass, prefix text) returns herald.watch_definition
language sql stable set search_path = pg_catalog, pg_temp as $$
  select * from unnest(herald.find_watches(root, null)) as watch where watch.prefix = watch_with_prefix.prefix limit 1
$$;

grant select on herald.watch_triggers to public;
grant execute on function
  herald.text_array, herald.parse_watch, herald.stored_watch, herald.find_watches, herald.find_watch,
  herald.watch_with_prefix
to public;
