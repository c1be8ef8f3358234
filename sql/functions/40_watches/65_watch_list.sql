-- Lists the watches, with what is wrong with them.

-- The columns that a watch names and that have since been renamed or dropped. `present` is null for a dropped one.
create or replace function herald.lost_columns(watch herald.watch_definition) returns table (name text, present text)
language sql stable set search_path = pg_catalog, pg_temp as $$
  select distinct name, present
  from (values (watch.columns), (watch.channel_columns), (watch.condition_columns)) as lists (names),
    unnest(names, herald.current_names(watch, names)) as named (name, present)
  where present is distinct from name
$$;

-- What keeps a watch from working as it was asked to, or will after a restore, or makes it slow.
create or replace function herald.watch_problems(watch herald.watch_definition) returns setof text
language plpgsql set search_path = pg_catalog, pg_temp set quote_all_identifiers = off
set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
declare
  channel_columns text[] := array_remove(herald.current_names(watch, watch.channel_columns), null);
  is_compiled boolean := herald.is_compiled(watch);
  own record;
begin
  select relowner::regrole as owner, relnamespace::regnamespace as schema into own from pg_class where oid = watch.root;
  return query
    select format('The trigger %I on %s is disabled.', name, relation)
    from herald.reporting_triggers(watch) where not enabled;

  return query
    select format('%s joined later, so %s not reported.', member,
      case when relispartition then 'a truncate of it alone is' else 'its changes are' end)
    from pg_class, lateral (select oid::regclass) as named (member)
    where oid = any (array(select herald.table_tree(watch.root))) and (not relispartition or relkind <> 'f' and 'truncate' = any (watch.operations)) and not exists (
      select from herald.watch_triggers
      where relation = member and prefix = watch.prefix and not cloned and strpos(name, '_input_') = 0 offset 0
    );

  if not has_schema_privilege('public', 'herald', 'usage') then
    return next 'Writes by other roles may fail. As the owner of herald, run: select herald.reset_public_rights();';
  end if;

  return query
    select case
      when present is null then format('The column %I is gone. Watch the table again.', name)
      else format('The column %I is now %I, which slows writes and which a dump would not remember. '
        'Watch the table again.', name, present)
    end
    from herald.lost_columns(watch);
  if found then
    -- Compiling cannot fix a lost column, so it is not advised.
    null;
  elsif not is_compiled then
    return next format('Its function is out of date, so writes may take the slow, general path. %s, run: select herald.compile_watches();', case
      when has_schema_privilege(own.owner, 'herald', 'create') or has_schema_privilege(own.owner, own.schema, 'create')
        then format('As %s', own.owner)
      else format('As a superuser, or as %s once it has CREATE on the schema %s', own.owner, own.schema)
    end);
  elsif watch.durable and not has_function_privilege(own.owner, 'herald.publish(text, text)', 'execute') then
    return next format('Writes are slower while the table''s owner may not publish. To allow that, run: '
      'select herald.grant_publish(%L); select herald.compile_watches();', pg_get_userbyid(own.owner));
  end if;

  return query select herald.watch_warnings(watch);
  if watch.rows then
    return query select cause || ' ' || fix from herald.rows_problems(watch);
    if is_compiled and exists (select from herald.reporting_triggers(watch) where enabled and not always) then
      return next format('Replicated writes are not reported. As %s, run: select herald.compile_watches();', own.owner);
    end if;
    if channel_columns <> '{}' and not exists (
      select from pg_index join pg_attribute on attrelid = indrelid and attnum = indkey[0]
      where indrelid = watch.root and indisvalid and attname = any (channel_columns::name[])
        and (indpred is null or watch.condition is not null)
    ) then
      return next format('No index serves a channel, so each load of rows scans the table. Run: create index on %s (%s);',
        watch.root, (
          select string_agg(quote_ident(name), ', ')
          from unnest(channel_columns || array(select name from herald.key_parts(watch.root) where name <> all (channel_columns))) as name
        ));
    end if;
  end if;
end
$$;

-- A channel that a row of the watch could have, for "pgherald doctor" to load. It reads no row.
create or replace function herald.sample_channel(watch herald.watch_definition) returns text
language sql stable set search_path = pg_catalog, pg_temp as $$
  select herald.fill_channel(herald.template(watch), array(
    select (
      select case
        when typtype = 'e' then (select min(enumlabel::text) from pg_enum where enumtypid = pg_type.oid)
        when pg_type.oid = 'uuid'::regtype then '00000000-0000-0000-0000-000000000000'
        when typcategory = 'D' then '2000-01-01 00:00'
        else '0'
      end
      from pg_attribute join pg_type on pg_type.oid = herald.base_type(atttypid)
      where attrelid = watch.root and attname = named.name::name
    )
    from unnest(herald.current_names(watch, watch.channel_columns)) with ordinality as named (name, place)
    order by place
  ), true)
$$;

-- One row for each watch.
create or replace view herald.watches as
select
  nspname::text as schema,
  relname::text as "table",
  (watch).channel,
  array_remove(herald.current_names(watch, (watch).columns), null) as columns,
  (watch).operations,
  (watch).condition,
  (watch).durable,
  not exists (select from herald.reporting_triggers(watch) t where not t.enabled) as enabled,
  array(select herald.watch_problems(watch)) as problems,
  (watch).name,
  (watch).rows,
  herald.is_compiled(watch) as compiled,
  (select reporter::text from herald.watch_functions where reporter = listed.function) as function
from (
  select distinct on (relation, prefix) relation, prefix, function, herald.parse_watch(stored, relation, prefix) as watch
  from herald.watch_triggers where on_root and stored is not null
) as listed
join pg_class on pg_class.oid = relation
join pg_namespace on pg_namespace.oid = relnamespace;

grant select on herald.watches to public;
grant execute on function herald.lost_columns, herald.watch_problems, herald.sample_channel to public;
