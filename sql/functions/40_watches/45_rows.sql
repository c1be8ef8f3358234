-- Reads the rows of a channel a page at a time, with the rights of the table's owner.

-- Whether any row can have a channel in which some values are digests. A digest stands only for a value that made the
-- channel too long, and the values of most types are short.
create or replace function herald.may_have_digests(watch herald.watch_definition, channel text) returns boolean
language sql stable set search_path = pg_catalog, pg_temp as $$
  select bool_and(escaped ~ '^%#[A-Za-z0-9_-]{21}$' and max_bytes > octet_length(escaped))
    and octet_length(channel) + sum(max_bytes - octet_length(escaped)) > herald.max_channel_bytes(true)
  from unnest(herald.current_names(watch, watch.channel_columns), herald.channel_values(herald.template(watch), channel))
    as named (name, escaped)
  join pg_attribute on attrelid = watch.root and attname = named.name::name
  join pg_type on pg_type.oid = herald.base_type(atttypid),
    lateral (select case
      when exists (select from pg_cast where castsource = pg_type.oid and casttarget = 'json'::regtype) then 1e9
      when pg_type.oid = any ('{boolean,smallint,integer,bigint}'::regtype[]) then 20
      when pg_type.oid = 'uuid'::regtype or typcategory = 'D' then 48
      when typtype = 'e' then (select max(octet_length(herald.escape(enumlabel))) from pg_enum where enumtypid = pg_type.oid)
      else 1e9
    end) as widest (max_bytes)
  where starts_with(escaped, '%#')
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
  row_key text;
  last_key text;
begin
  if strpos(channel, '%#') > 0 and not herald.may_have_digests(watch, channel) then
    return null;
  end if;
  for part in
    select name, format_type(pg_type.oid, -1) as type, herald.comparing_cast(atttypid), escaped, case escaped when '%empty' then '' else
      replace(replace(replace(replace(replace(escaped, '%7B', '{'), '%3E', '>'), '%2A', '*'), '%2E', '.'), '%25', '%')
    end as value
    from unnest(channel_columns, herald.channel_values(herald.template(watch), channel)) as named (name, escaped)
    join pg_attribute on attrelid = watch.root and attname = named.name::name
    join pg_type on pg_type.oid = herald.base_type(atttypid)
    where not starts_with(escaped, '%#')
      and not exists (select from pg_cast where castsource = pg_type.oid and casttarget = 'json'::regtype)
      and (typcategory in ('B', 'D', 'E', 'I', 'N', 'S', 'T') or pg_type.oid = any ('{uuid,bytea}'::regtype[]))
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
    filters := filters || format('item.%I%s = %L::%s', part.name, part.comparing_cast, part.value, part.type);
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
      select
        string_agg(format('item.%I%s', name, herald.comparing_cast(atttypid)), ', ' order by place),
        string_agg(format('%L::%s%s', value, format_type(atttypid, atttypmod), herald.comparing_cast(atttypid)), ', ' order by place)
      into row_key, last_key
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
      array_to_string(filters || ('(' || row_key || ') > (' || last_key || ')'), ' and '),
      string_agg(format('item.%I', name), ', '),
      max_rows + 1
    )
    from unnest(ordering) as name
  );
end
$$;

-- The kind of a type's values, as herald.describe_rows gives it, or null.
create or replace function herald.value_kind(type oid) returns json
language sql stable set search_path = pg_catalog, pg_temp as $$
  select case
    when oid = any ('{smallint,integer,bigint,numeric,real,double precision}'::regtype[]) then '"number"'::json
    when oid = any ('{json,jsonb}'::regtype[]) then '"json"'
    when typtype = 'e' then (select json_agg(enumlabel order by enumsortorder) from pg_enum where enumtypid = pg_type.oid)
  end
  from pg_type where oid = (select case when type < 16384 then type else herald.base_type(type) end)
$$;

-- What a copy must know besides the rows, as JSON: the table that its messages name, and the kind of each column whose
-- order or identity its JSON does not show. A kind is "number", "json", or an enum's labels in their order.
create or replace function herald.describe_rows(watch herald.watch_definition) returns text
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  names text[] := parse_ident(watch.root::text);
  sent text[] := herald.sent_columns(watch);
begin
  if sent is not null then
    sent := sent || herald.key_columns(watch.root);
  end if;
  return json_build_object('schema', names[1], 'table', names[2], 'types', (
    select coalesce(json_object_agg(attname, kind) filter (where kind is not null), '{}')
    from pg_attribute, herald.value_kind(atttypid) as kind
    where attrelid = watch.root and attnum > 0 and not attisdropped and (sent is null or attname = any (sent::name[]))
  ));
end
$$;

-- One page, as {rows, count, next, description}. The watch's own reader calls this, and so gives it the rights of the
-- table's owner. The first page of several checks the size of the whole, so that no client downloads too large a channel.
create or replace function herald.read_page(
  stored jsonb, root regclass, channel text, after text, max_rows integer, max_bytes integer
) returns text[]
language plpgsql set search_path = pg_catalog, pg_temp set extra_float_digits = 1 set row_security = off set jit = off as $$
declare
  max_channel_rows constant integer := 100000;
  max_channel_bytes constant integer := 64 * 1024 * 1024;
  max_row_bytes constant integer := 8 * 1024 * 1024;
  watch herald.watch_definition := herald.parse_watch(stored, root);
  problem record;
  whole text;
  row_count bigint;
  too_large boolean;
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
    raise exception 'The table has another owner than its watch.'
      using errcode = 'HR003', hint = 'As that owner, run: select herald.compile_watches();';
  end if;
  for problem in select * from herald.rows_problems(watch) loop
    raise exception '%', problem.cause using errcode = 'HR003', hint = problem.fix;
  end loop;

  query := herald.page_sql(watch, channel, after, max_rows);
  if query is null then
    return array['[]', '0', null, herald.describe_rows(watch)];
  end if;
  -- The comparisons must be those that the types of the key and the channel bring, or no index would serve them.
  perform set_config('search_path', herald.search_path(watch, (
    select string_agg(distinct schema::text, ', ') from (
      select operator_schema from herald.key_parts(watch.root)
      union all
      select typnamespace::regnamespace from pg_attribute join pg_type on pg_type.oid = herald.base_type(atttypid)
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

  if after is null and next is not null then
    whole := herald.page_sql(watch, channel, null, max_channel_rows);
    execute 'select pg_catalog.count(*) from (' || whole || ') as whole' into row_count;
    -- Measuring every row costs as much as a load, so it is done only if the first rows suggest that it matters.
    if row_count <= max_channel_rows and row_count * bytes / (pg_catalog.cardinality(entries) + 1) > max_channel_bytes / 2 then
      execute 'select true from (select pg_catalog.sum(pg_catalog.octet_length(entry)) over (rows unbounded preceding) from ('
        || whole || ') as whole) as running (bytes) where bytes > $1 limit 1' into too_large using max_channel_bytes;
    end if;
    if row_count > max_channel_rows or too_large then
      raise exception 'Channel % has over %. Split it with a {column} in the watch''s channel, or narrow the watch''s columns or condition.',
        pg_catalog.to_json(channel), case when too_large then '64 MiB of rows' else '100,000 rows' end
        using errcode = 'program_limit_exceeded';
    end if;
  end if;
  return array[
    '[' || pg_catalog.array_to_string(entries, ',') || ']', pg_catalog.cardinality(entries)::text, next,
    case when next is null then herald.describe_rows(watch) end
  ];
end
$$;

do $$
begin
  execute 'alter function herald.read_page ' || herald.fixed_settings(true, true);
end
$$;

grant execute on function herald.may_have_digests, herald.page_sql, herald.value_kind, herald.describe_rows, herald.read_page to public;
