-- The rows of a channel: which watch has them, and reading them a page at a time.

-- The watches with rows. Any owner can write a trigger's argument, so only those with the proof of a durable watch count.
create or replace function herald.rows_watches() returns table (root regclass, watch jsonb, reporter oid)
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return query
  with proven as materialized (
    select t.relation, t.argument, t.function, proof.argument as template
    from herald.watch_triggers as proof
    join herald.watch_triggers as t on t.relation = proof.relation and t.name = (proof.prefix || 'rows')::name
    where proof.function = 'herald.log_change'::regproc and not t.cloned
  )
  select distinct relation, argument::jsonb, function from proven
  where argument::jsonb @> '{"rows": true}' and herald.template(argument::jsonb) = template;
end
$$;

-- What keeps a watch from serving rows that are right.
create or replace function herald.rows_problems(watch jsonb, root regclass) returns setof text
language sql stable set search_path = pg_catalog, pg_temp as $$
  select problem
  from pg_class, lateral (values
    (herald.key_columns(root) = '{}', 'Rows need a key. Add a primary key.'),
    (relkind <> 'p' and exists (select from pg_inherits where inhparent = root),
      'Rows need a key that is unique, and other tables inherit from this one. Use partitions, or watch each table.'),
    (relrowsecurity and relforcerowsecurity
      and not (select rolsuper or rolbypassrls from pg_roles where oid = relowner),
      'Rows are read as the table''s owner, from whom forced row-level security may hide some. '
      'Use NO FORCE ROW LEVEL SECURITY.'),
    (herald.sent_columns(watch, root) is null
      and exists (select from pg_attribute where attrelid = root and attgenerated = 'v' and not attisdropped),
      'Triggers cannot read a virtual column, so rows would differ from messages. List the other columns in "columns".'),
    (array_position(herald.current_names(watch, root, 'channelColumns'), null) is not null,
      'Rows cannot be found without the columns of the channel. Watch the table again.'),
    (exists (
      select from herald.watch_triggers as t
      where prefix = rows_problems.watch ->> 'prefix' and not enabled and t.watch is not null
        and relation in (select herald.family(root))
    ), 'Rows would not follow their changes while a trigger is disabled.')
  ) as checks (applies, problem)
  where oid = root and applies
$$;

-- The query for one page. It names each value of the channel that an index could look up, and then tests the channel
-- exactly, since several values of a column may be equal (1.0 and 1.00). Null if no row can have the channel.
create or replace function herald.page_sql(watch jsonb, root regclass, channel text, after text, max_rows integer)
returns text
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  routing text[] := herald.current_names(watch, root, 'channelColumns');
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
    from unnest(routing, herald.channel_values(herald.template(watch), channel)) as named (name, escaped)
    join pg_attribute on attrelid = root and attname = named.name::name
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
    when strpos(channel, '%#') = 0 or routing = '{}' then herald.channel_sql(watch, root, 'item')
    else format('herald.fill_channel(%L, %s, true)', herald.template(watch), herald.parts_sql(root, routing, 'item'))
  end, channel);

  -- A column of the key that the channel fixes is left out of the order, so that a page can start where the last ended.
  ordering := coalesce(
    nullif(array(select name from herald.key_parts(root) where name <> all (fixed)), '{}'), herald.key_columns(root)
  );
  if after is not null then
    begin
      select string_agg(quote_nullable(value) || '::' || format_type(atttypid, atttypmod), ', ' order by place)
      into last_key
      from unnest(ordering, after::text[]) with ordinality as named (name, value, place)
      left join pg_attribute on attrelid = root and attname = named.name::name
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
      herald.object_sql(root, herald.key_columns(root), 'item'),
      herald.object_sql(root, herald.sent_columns(watch, root), 'item'),
      string_agg(format('pg_catalog.concat(item.%I)', name), ', '),
      root,
      case when jsonb_exists(watch, 'condition') then
        format('cross join lateral (%s) as met', herald.condition_sql(watch, root, 'item'))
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
  watch jsonb, root regclass, channel text, after text, max_rows integer, max_bytes integer
) returns text[]
language plpgsql set search_path = pg_catalog, pg_temp set extra_float_digits = 1 set row_security = off set jit = off as $$
declare
  max_row_bytes constant integer := 8 * 1024 * 1024;
  problem text := (select herald.rows_problems(watch, root) limit 1);
  query text;
  entry text;
  place text[];
  last_place text[];
  entries text[] := '{}';
  bytes integer := 1;
  next text;
begin
  if (herald.find_watch(root, watch ->> 'name') - 'function' = watch) is not true
    or (select pg_get_userbyid(relowner) <> current_user from pg_class where oid = root)
  then
    problem := 'The table has another owner than its watch. Run: select herald.compile_watches();';
  end if;
  if problem is not null then
    raise exception '%', problem using errcode = 'object_not_in_prerequisite_state';
  end if;

  query := herald.page_sql(watch, root, channel, after, max_rows);
  if query is null then
    return array['[]', '0', null];
  end if;
  -- The comparisons must be those that the types of the key and the channel bring, or no index would serve them.
  perform set_config('search_path', herald.search_path(watch, (
    select string_agg(distinct schema::text, ', ') from (
      select operator_schema from herald.key_parts(root)
      union all
      select typnamespace::regnamespace from pg_attribute join pg_type on pg_type.oid = atttypid
      where attrelid = root and typtype = 'b' and attname = any (herald.current_names(watch, root, 'channelColumns')::name[])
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

-- Gives `root` back if the reader runs as its own owner, and raises otherwise. A reader's owner can alter it to run as
-- its caller. So this is asked in the statement that calls the reader, and of the cache from which the call is made.
create or replace function herald.if_definer(reader regprocedure, root regclass) returns regclass
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  opening text := format(
    E'CREATE OR REPLACE FUNCTION %s(regclass, text, text, integer, integer)\n RETURNS text[]\n LANGUAGE plpgsql\n SECURITY DEFINER\n',
    regexp_replace(reader::text, '[(][^(]*$', ''));
begin
  if starts_with(pg_get_functiondef(reader), opening) is not true then
    raise exception 'The function that reads the rows has been altered. Unwatch the table, and watch it again.'
      using errcode = 'object_not_in_prerequisite_state';
  end if;
  return root;
end
$$;

-- One page of a channel's rows, in the order of their key. `page` is a JSON array of [key, row], spelled as messages
-- spell them. `next` is the `after` of the next page, or null on the last. `snapshot` is from before the reading.
-- An error's message is fit for a client, so only its detail and hint name the table.
create or replace function herald.read_rows(
  channel text, after text default null, max_rows integer default 5000, max_bytes integer default 1048576,
  out page text, out row_count integer, out next text, out snapshot text
)
language plpgsql security definer
set search_path = pg_catalog, pg_temp set quote_all_identifiers = off set lock_timeout = '1s' set jit = off as $$
declare
  source record;
  result text[];
begin
  if (max_rows between 1 and 10000 and max_bytes between 1 and 8 * 1024 * 1024) is not true then
    raise exception 'A page holds 1 to 10000 rows, and 1 to 8388608 bytes.' using errcode = 'invalid_parameter_value';
  end if;
  select root, reader, count(*) over () as rivals into source
  from herald.rows_watches() as w
  left join herald.watch_functions as f on f.reporter = w.reporter
  where herald.channel_values(herald.template(watch), channel) is not null;
  if not found then
    raise exception 'No watch with rows has the channel "%". Watch its table with rows => true.', channel
      using errcode = 'undefined_object';
  end if;

  snapshot := pg_current_snapshot()::text;
  begin
    if source.rivals > 1 or source.reader is null then
      raise exception 'Two watches have the channel, or its function is missing. See herald.watches.'
        using errcode = 'object_not_in_prerequisite_state';
    end if;
    execute format('select %s(herald.if_definer(%L, $1), $2, $3, $4, $5)',
      regexp_replace(source.reader::text, '[(][^(]*$', ''), source.reader)
    into result using source.root, channel, after, max_rows, max_bytes;
    -- Rolling back undoes whatever else the owner's code did to this session, such as a setting or a deferred trigger.
    raise sqlstate 'HR002';
  exception
    when sqlstate 'HR002' then
      null;
    -- A bad `after` has a code of its own up to here, since a condition's own 22023 may quote a hidden value.
    when sqlstate 'HR001' then
      raise exception '%', sqlerrm using errcode = 'invalid_parameter_value';
    when program_limit_exceeded or lock_not_available or transaction_rollback then
      raise;
    when others then
      raise exception 'The rows of "%" cannot be read until their watch is fixed. Run "pgherald doctor".', channel
        using errcode = 'object_not_in_prerequisite_state', detail = format('The table is %s.', source.root),
          hint = case when left(sqlstate, 2) in ('42', '55') then sqlerrm else 'Reading failed with SQLSTATE ' || sqlstate end;
  end;
  page := result[1];
  row_count := result[2];
  next := result[3];
end
$$;

revoke execute on function herald.read_rows, herald.if_definer from public;
grant execute on function
  herald.rows_watches, herald.rows_problems, herald.page_sql, herald.read_page
to public;
