-- The rows of a channel: which watch has them, and reading them a page at a time.

-- The watches with rows, or with `channel` those that have it. Any owner can write a trigger's argument, so only those
-- with the permit of a durable watch count.
create or replace function herald.rows_watches(channel text default null)
returns table (watch herald.watch_definition, reporter oid)
language plpgsql stable set search_path = pg_catalog, pg_temp set jit = off as $$
declare
  permit record;
begin
  for permit in
    select relation, prefix, argument as template from herald.watch_triggers
    where case when function = 'herald.log_change'::regproc
      then name = (prefix || 'log')::name and (channel is null or herald.could_be_channel_of(argument, channel)) end
  loop
    continue when channel is not null and herald.channel_values(permit.template, channel) is null;
    for reporter in
      select function from herald.watch_triggers where relation = permit.relation and name = (permit.prefix || 'rows')::name and on_root
    loop
      watch := herald.watch_with_prefix(permit.relation, permit.prefix);
      if watch.rows and herald.template(watch) = permit.template then
        return next;
      end if;
    end loop;
  end loop;
end
$$;

-- What keeps a watch from serving rows that are right.
create or replace function herald.rows_problems(watch herald.watch_definition) returns setof text
language sql stable set search_path = pg_catalog, pg_temp as $$
  select problem
  from pg_class, lateral (values
    (herald.key_columns(watch.root) = '{}', 'Rows need a key. Add a primary key.'),
    (relkind <> 'p' and exists (select from pg_inherits where inhparent = watch.root),
      'Rows need a key that is unique, and other tables inherit from this one. Use partitions, or watch each table.'),
    (relrowsecurity and relforcerowsecurity
      and not (select rolsuper or rolbypassrls from pg_roles where oid = relowner),
      'Rows are read as the table''s owner, from whom forced row-level security may hide some. '
      'Use NO FORCE ROW LEVEL SECURITY.'),
    (herald.sent_columns(watch) is null
      and exists (select from pg_attribute where attrelid = watch.root and attgenerated = 'v' and not attisdropped),
      'Triggers cannot read a virtual column, so rows would differ from messages. List the other columns in "columns".'),
    (array_position(herald.current_names(watch, watch.channel_columns), null) is not null,
      'Rows cannot be found without the columns of the channel. Watch the table again.'),
    (exists (
      select from herald.watch_triggers as t
      where prefix = watch.prefix and not enabled and t.stored is not null
        and relation = any (array(select herald.table_tree(watch.root)))
    ), 'Rows would not follow their changes while a trigger is disabled.')
  ) as checks (applies, problem)
  where oid = watch.root and applies
$$;

-- The query for one page. It names each value of the channel that an index could look up, and then tests the channel
-- exactly, since several values of a column may be equal (1.0 and 1.00). Null if no row can have the channel.
create or replace function herald.page_sql(watch herald.watch_definition, channel text, after text, max_rows integer)
returns text
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  channel_columns text[] := herald.current_names(watch, watch.channel_columns);
  filters text[];
  fixed text[] := '{}';
  part record;
  ordering text[];
  last_key text;
begin
  for part in
    select name, format_type(atttypid, -1) as type, escaped, case escaped when '%empty' then '' else
      replace(replace(replace(replace(replace(escaped, '%7B', '{'), '%3E', '>'), '%2A', '*'), '%2E', '.'), '%25', '%')
    end as value
    from unnest(channel_columns, herald.channel_values(herald.template(watch), channel)) as named (name, escaped)
    join pg_attribute on attrelid = watch.root and attname = named.name::name
    join pg_type on pg_type.oid = atttypid
    where not starts_with(escaped, '%#') and not exists (select from pg_cast where castsource = atttypid and casttarget = 'json'::regtype)
      and (typcategory in ('B', 'D', 'E', 'N', 'S') or atttypid = 'uuid'::regtype)
  loop
    if part.escaped = '%null' then
      filters := filters || format('item.%I is null', part.name);
      continue;
    end if;
    begin
      execute format('select %L::%s', part.value, part.type);
    exception when data_exception or integrity_constraint_violation then
      return null;
    end;
    filters := filters || format('item.%I = %L::%s', part.name, part.value, part.type);
    fixed := fixed || part.name;
  end loop;
  -- As a CASE, the test does not make the planner expect few rows, which would have it sort them all for each page.
  filters := filters || format('case when %s = %L then true else false end', case
    when strpos(channel, '%#') = 0 or channel_columns = '{}' then herald.channel_sql(watch, 'item')
    else format('herald.fill_channel(%L, %s, true)', herald.template(watch), herald.parts_sql(watch.root, channel_columns, 'item'))
  end, channel);

  -- A column of the key that the channel fixes is left out of the order, so that a page can start where the last ended.
  ordering := coalesce(
    nullif(array(select name from herald.key_parts(watch.root) where name <> all (fixed)), '{}'), herald.key_columns(watch.root)
  );
  if after is not null then
    begin
      select string_agg(quote_nullable(value) || '::' || format_type(atttypid, atttypmod), ', ' order by place)
      into last_key
      from unnest(ordering, after::text[]) with ordinality as named (name, value, place)
      left join pg_attribute on attrelid = watch.root and attname = named.name::name
      having count(*) = count(value) and count(*) = count(attname);
      execute 'select ' || last_key;
    exception when data_exception or integrity_constraint_violation then
      raise exception 'That is no place in the rows of this channel. Start again from the first page.' using errcode = 'HR001';
    end;
  end if;

  return (
    select format(
      'select ''[''::text || %1$s || '',''::text || %2$s || '']''::text as entry, array[%3$s] as place from '
      '(select item.* from %4$s as item %5$s where %6$s order by %7$s limit %8$s) as item order by %7$s',
      herald.object_sql(watch.root, herald.key_columns(watch.root), 'item'),
      herald.object_sql(watch.root, herald.sent_columns(watch), 'item'),
      string_agg(format('pg_catalog.concat(item.%I)', name), ', '),
      watch.root,
      case when watch.condition is not null then
        format('cross join lateral (%s) as met', herald.condition_sql(watch, 'item'))
      end,
      array_to_string(filters || ('(' || string_agg(format('item.%I', name), ', ') || ') > (' || last_key || ')'), ' and '),
      string_agg(format('item.%I', name), ', '),
      max_rows + 1
    )
    from unnest(ordering) as name
  );
end
$$;

-- One page, as {rows, count, next}. The watch's own reader calls this, and so gives it the rights of the table's owner.
create or replace function herald.read_page(
  stored jsonb, root regclass, channel text, after text, max_rows integer, max_bytes integer
) returns text[]
language plpgsql set search_path = pg_catalog, pg_temp set extra_float_digits = 1 set row_security = off set jit = off as $$
declare
  max_row_bytes constant integer := 8 * 1024 * 1024;
  watch herald.watch_definition := herald.parse_watch(stored, root);
  problem text := (select herald.rows_problems(watch) limit 1);
  query text;
  entry text;
  place text[];
  last_place text[];
  entries text[] := '{}';
  bytes integer := 1;
  next text;
begin
  if herald.stored_watch(herald.find_watch(root, watch.name)) - 'function' <> herald.stored_watch(watch) - 'function'
    or (select pg_get_userbyid(relowner) <> current_user from pg_class where oid = watch.root)
  then
    problem := 'The table has another owner than its watch. Run: select herald.compile_watches();';
  end if;
  if problem is not null then
    raise exception '%', problem using errcode = 'object_not_in_prerequisite_state';
  end if;

  query := herald.page_sql(watch, channel, after, max_rows);
  if query is null then
    return array['[]', '0', null];
  end if;
  -- The comparisons must be those that the types of the key and the channel bring, or no index would serve them.
  perform set_config('search_path', herald.search_path(watch, (
    select string_agg(distinct schema::text, ', ') from (
      select operator_schema from herald.key_parts(watch.root)
      union all
      select typnamespace::regnamespace from pg_attribute join pg_type on pg_type.oid = atttypid
      where attrelid = watch.root and typtype = 'b' and attname = any (herald.current_names(watch, watch.channel_columns)::name[])
    ) as schemas (schema)
  )), true);

  for entry, place in execute query loop
    bytes := bytes + octet_length(entry) + 1;
    if last_place is not null and (bytes > max_bytes or pg_catalog.cardinality(entries) = max_rows) then
      next := last_place::text;
      exit;
    elsif octet_length(entry) > max_row_bytes then
      raise exception 'A row has % bytes, and the limit is %. Leave its large columns out of the watch.',
        octet_length(entry), max_row_bytes using errcode = 'program_limit_exceeded';
    end if;
    entries := pg_catalog.array_append(entries, entry);
    last_place := place;
  end loop;
  return array['[' || pg_catalog.array_to_string(entries, ',') || ']', pg_catalog.cardinality(entries)::text, next];
end
$$;

do $$
begin
  execute 'alter function herald.read_page ' || herald.fixed_settings(true, true);
end
$$;

grant execute on function herald.rows_watches, herald.rows_problems, herald.page_sql, herald.read_page to public;
