-- Starting and stopping watches. These run with the caller's rights, so it takes a table's owner.

-- A watch as its triggers store it: the caller's options, and what the table looked like at the time.
--
--   prefix             the start of its triggers' names
--   channelColumns     the columns that the channel names, in order
--   conditionColumns   the columns that the condition may name, with their types in conditionTypes
--   alias, searchPath  the table's name and the schemas that the condition was written for
--   origin, positions  the table's identity and its columns' numbers, by which a renamed column is found
--   function           the compiled function, which herald.create_triggers adds
create or replace function herald.build_watch(options jsonb, root regclass) returns jsonb
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  condition text := options ->> 'condition';
  routing text[] := (herald.parse_channel(options ->> 'channel', (options -> 'durable')::boolean)).names;
  listed text[] := array(select jsonb_array_elements_text(coalesce(nullif(options -> 'columns', 'null'), '[]')));
  -- The columns whose names occur in the condition. One too many does no harm, so its SQL need not be parsed.
  mentioned text[] := array(
    select attname::text
    from pg_attribute
    where attrelid = root and attnum > 0 and not attisdropped and attgenerated <> 'v' and case
      when attname ~ '^[A-Za-z0-9_]+$'
        then lower(attname) = any (regexp_split_to_array(lower(condition collate "C"), '[^a-z0-9_]+'))
      else strpos(lower(condition), lower(replace(attname, '"', '""') collate "default")) > 0
    end
    order by attnum
  );
begin
  perform herald.check_columns(root, routing || listed);
  return jsonb_strip_nulls(jsonb_build_object(
    'version', 2,
    'prefix', coalesce(
      herald.find_watch(root, options ->> 'name') ->> 'prefix',
      '0_herald_' || left(encode(sha256(convert_to(
        concat_ws('/', herald.origin(root), options ->> 'name'), getdatabaseencoding()
      )), 'hex'), 8) || '_'
    ),
    'name', options ->> 'name',
    'channel', options ->> 'channel',
    'channelColumns', routing,
    'columns', options -> 'columns',
    'operations', options -> 'operations',
    'durable', (options -> 'durable')::boolean,
    'rows', options @> '{"rows": true, "durable": true}',
    'key', herald.key_columns(root),
    'origin', herald.origin(root),
    'positions', (
      select jsonb_object_agg(attname, attnum)
      from pg_attribute
      where attrelid = root and attname = any (routing || listed || mentioned)
    )
  )) || case when condition is null then '{}' else jsonb_build_object(
    'condition', condition,
    'conditionColumns', mentioned,
    'conditionTypes', herald.column_types(root, mentioned),
    'alias', options ->> 'alias',
    'searchPath', options ->> 'searchPath'
  ) end;
end
$$;

-- The table's watch of this name or, with no name, all its watches. Null if there is none.
create or replace function herald.find_watches(root regclass, name text) returns jsonb[]
language sql stable set search_path = pg_catalog, pg_temp as $$
  select array_agg(distinct watch || jsonb_build_object('prefix', prefix))
  from herald.watch_triggers
  where relation = root and on_root and (find_watches.name is null or watch ->> 'name' = find_watches.name)
$$;

-- Removes the table's watch of this name or, with no name, all its watches. It tells whether there was one.
create or replace function herald.unwatch("table" regclass, name text default null) returns boolean
language plpgsql set search_path = pg_catalog, pg_temp set client_min_messages = warning set jit = off as $$
declare
  found_watches jsonb[] := herald.find_watches("table", name);
  watch jsonb;
  one record;
begin
  if found_watches is null and "table" is not null then
    return false;
  end if;
  perform herald.check_owner("table", 'unwatch');
  perform pg_advisory_xact_lock(hashtextextended('herald.watch', "table"::oid::bigint));
  execute format('lock table %s in access exclusive mode', "table");
  -- Another session may have changed them during the wait.
  found_watches := herald.find_watches("table", name);

  foreach watch in array coalesce(found_watches, '{}') loop
    if watch @> '{"rows": true}' then
      perform herald.send_reload(watch, "table");
    end if;
    for one in select * from herald.present_triggers(watch, "table") order by relation <> "table", relation loop
      execute format('drop trigger if exists %I on %s', one.name, one.relation);
    end loop;
  end loop;
  perform herald.drop_unused_functions();
  return found_watches is not null;
end
$$;

-- Reports a table's changes from now on, in place of its earlier watch of the same name, and gives the channel.
-- `search_path` is where the condition's names are looked up. Its default is worked out before the call.
create or replace function herald.watch(
  "table" regclass,
  channel text default null,
  columns text[] default null,
  operations text[] default '{insert,update,delete,truncate}',
  condition text default null,
  durable boolean default false,
  search_path name[] default current_schemas(false),
  name text default null,
  rows boolean default false
) returns text
language plpgsql set search_path = pg_catalog, pg_temp set quote_all_identifiers = off set jit = off as $$
declare
  -- These can differ between two watches that send the same messages.
  bookkeeping constant text[] := '{function,origin,positions}';
  options jsonb;
  built jsonb;
  earlier jsonb;
begin
  perform herald.check_table("table");
  perform herald.check_owner("table", 'watch');
  if octet_length(name) not between 1 and 63 then
    raise exception 'The name "%" is not valid. Use 1 to 63 bytes, or leave it out.', name
      using errcode = 'invalid_parameter_value';
  end if;

  durable := durable is true or rows is true;
  if durable then
    perform herald.check_right_to_log("table");
  end if;

  options := jsonb_build_object(
    'name', name,
    'channel', coalesce(channel, herald.default_channel("table", durable)),
    'columns', case when columns is not null then array(select unnest(columns)) end,
    'operations', herald.parse_operations(operations),
    'durable', durable,
    'rows', rows is true,
    'condition', condition,
    'alias', (select relname from pg_class where oid = "table"),
    'searchPath', (
      select string_agg(quote_ident(schema), ', ') from unnest(search_path) as schema where not starts_with(schema, 'pg_temp')
    )
  );
  -- The first pass takes no lock, so that an unchanged or a wrong watch holds nobody up. The second sees the table
  -- as it is under the lock.
  for pass in 1 .. 2 loop
    built := herald.build_watch(options, "table");
    if condition is not null then
      perform herald.check_condition(built, "table");
    end if;
    if rows then
      perform herald.check_rows(built, "table");
    end if;
    if herald.is_in_place(built, "table") then
      return options ->> 'channel';
    elsif pass = 1 then
      -- Two watches with rows take turns, so that each sees whether the other has its channels.
      perform pg_advisory_xact_lock(hashtextextended('herald.rows', 0)) where rows;
      perform herald.lock_for(built, "table");
    end if;
  end loop;

  earlier := herald.find_watch("table", name);
  if earlier @> '{"rows": true}' and earlier - bookkeeping <> built - bookkeeping then
    perform herald.send_reload(earlier, "table");
  end if;
  perform herald.create_triggers(built, "table");
  -- Another column can put rows on channels that had none, whose empty copies have not been told yet.
  if rows and earlier @> '{"rows": true}' and earlier -> 'channel' <> built -> 'channel' then
    perform herald.send_reload(built, "table")
    where herald.templates_overlap(herald.template(earlier), herald.template(built));
  end if;
  perform herald.drop_unused_functions();
  return options ->> 'channel';
end
$$;

grant execute on function herald.build_watch, herald.find_watches, herald.unwatch, herald.watch to public;
