-- Starting and stopping watches. These run with the caller's rights, so it takes a table's owner.

create or replace function herald.check_owner(root regclass, verb text) returns void
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  owner regrole := (select relowner from pg_class where oid = root);
begin
  if root is null then
    raise exception 'Name the table to %.', verb using errcode = 'null_value_not_allowed';
  elsif not pg_has_role(owner, 'usage') then
    raise exception 'Only the owner of % can % it. Use the role %.', root, verb, owner using errcode = 'insufficient_privilege';
  end if;
end
$$;

-- Raises unless a trigger can read each of these columns.
create or replace function herald.check_columns(root regclass, names text[]) returns void
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  name text;
  generated "char";
begin
  foreach name in array names loop
    select attgenerated into generated
    from pg_attribute
    where attrelid = root and attname::text = name and attnum > 0 and not attisdropped;
    if not found then
      raise exception '% has no column "%". Use one of: %.', root, name, (
        select string_agg(attname, ', ' order by attnum)
        from pg_attribute
        where attrelid = root and attnum > 0 and not attisdropped
      ) using errcode = 'undefined_column';
    elsif generated = 'v' then
      raise exception 'Triggers cannot read the virtual column "%". Make it STORED, or leave it out.', name
        using errcode = 'feature_not_supported';
    end if;
  end loop;
end
$$;

-- Raises unless the watch's condition can be planned on the table as it is now. Nothing is evaluated.
create or replace function herald.check_condition(watch jsonb, root regclass) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  query text := format('select (%s) from (select null::%s as item offset 0) sample limit 0',
    herald.condition_sql(watch, root, '(sample.item)'), root);
begin
  perform set_config('search_path', herald.search_path(watch), true);
  execute query;
exception when others then
  raise exception 'The condition "%" is not valid: %.', watch ->> 'condition', sqlerrm
    using errcode = sqlstate, hint = 'Write it as in a WHERE clause on the table, without new. or old.';
end
$$;

do $$
begin
  execute 'alter function herald.check_condition ' || herald.fixed_settings(false, true);
end
$$;

-- Raises unless the watch can have rows.
create or replace function herald.check_rows(watch jsonb, root regclass) returns void
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  template text := herald.template(watch);
  home regnamespace := herald.function_schema(root);
  problem text := coalesce(
    -- Watching again enables the triggers, so they are not looked at.
    (select herald.rows_problems(watch - 'prefix', root) limit 1),
    case
      when jsonb_array_length(watch -> 'operations') < 4 then 'Rows need every change. Leave "operations" out.'
      when octet_length(regexp_replace(template, '[{][0-9]+[}]', herald.digest(''), 'g')) > herald.max_channel_bytes(true)
        then format('Its channel must leave %s bytes for each column.', octet_length(herald.digest('')))
      when home is null and not jsonb_exists(coalesce(herald.find_watch(root, watch ->> 'name'), '{}'), 'function')
        then 'Its owner must be able to create a function. Grant it CREATE on the table''s schema.'
      when not has_schema_privilege(herald.schema_owner(), home, 'usage')
        then format('Run: grant usage on schema %s to %s;', home, herald.schema_owner())
    end,
    (
      select format('The watch on %s with the channel "%s" can name the same channel. Give one of them another.',
        other.root, other.watch ->> 'channel')
      from herald.rows_watches() as other
      where (other.root, other.watch ->> 'name') is distinct from (check_rows.root, check_rows.watch ->> 'name')
        and herald.templates_overlap(template, herald.template(other.watch))
      limit 1
    )
  );
begin
  if problem is not null then
    raise exception '% cannot be watched with rows. %', root, problem using errcode = 'invalid_parameter_value';
  end if;
end
$$;

-- A watch as its triggers store it: the caller's options, and what the table looked like at the time.
create or replace function herald.build_watch(options jsonb, root regclass) returns jsonb
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  condition text := options ->> 'condition';
  routing text[] := (herald.parse_channel(options ->> 'channel', (options -> 'durable')::boolean)).names;
  listed text[] := array(select jsonb_array_elements_text(coalesce(nullif(options -> 'columns', 'null'), '[]')));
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

-- Tells every live copy of one watch's rows to load again, and counts the channels.
create or replace function herald.send_reload(watch jsonb, root regclass) returns integer
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  payload text := herald.message_head('reload', root) || 'null,"new":null,"old":null' || herald.message_end(watch);
  channels text[] := herald.occupied_channels(watch, root, root);
begin
  perform herald.deliver(watch, root, array(select unnest(array[channel, payload]) from unnest(channels) as channel));
  return cardinality(channels);
exception when invalid_transaction_state or insufficient_privilege then
  raise exception 'The live copies of % could not be told to load again: %. Use READ COMMITTED, as a role that sees '
    'every row.', root, sqlerrm using errcode = sqlstate;
end
$$;

-- After DDL that changed rows without firing triggers, makes the live copies of the table's rows load again.
create or replace function herald.reload("table" regclass, name text default null) returns integer
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  told integer;
begin
  perform herald.check_owner("table", 'reload');
  select sum(herald.send_reload(watch, root)) into told
  from herald.rows_watches()
  where root = "table" and (name is null or watch ->> 'name' = name);
  if told is null then
    raise exception '% has no watch with rows%. See herald.watches.', "table", coalesce(' named "' || name || '"', '')
      using errcode = 'undefined_object';
  end if;
  return told;
end
$$;

-- Removes the table's watch of this name or, with no name, all its watches. It tells whether there was one.
create or replace function herald.unwatch("table" regclass, name text default null) returns boolean
language plpgsql set search_path = pg_catalog, pg_temp set client_min_messages = warning set jit = off as $$
declare
  watches constant text := 'select array_agg(distinct watch || jsonb_build_object(''prefix'', prefix)) '
    'from herald.watch_triggers where relation = $1 and on_root and ($2 is null or watch ->> ''name'' = $2)';
  found_watches jsonb[];
  watch jsonb;
  one record;
begin
  execute watches into found_watches using "table", name;
  if found_watches is null and "table" is not null then
    return false;
  end if;
  perform herald.check_owner("table", 'unwatch');
  perform pg_advisory_xact_lock(hashtextextended('herald.watch', "table"::oid::bigint));
  execute format('lock table %s in access exclusive mode', "table");
  execute watches into found_watches using "table", name;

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
  known constant text[] := '{insert,update,delete,truncate}';
  bookkeeping constant text[] := '{function,origin,positions}';
  root record;
  unfit name;
  options jsonb;
  built jsonb;
  earlier jsonb;
begin
  select relname, relkind, relnamespace, relowner, relpersistence into root from pg_class where oid = "table";
  if not found or root.relkind not in ('r', 'p') or root.relpersistence = 't'
    or root.relnamespace = 'herald'::regnamespace
  then
    raise exception '% cannot be watched. Name a table of your own, and not a view, a foreign or a temporary table.',
      coalesce("table"::text, 'NULL') using errcode = 'wrong_object_type';
  end if;
  perform herald.check_owner("table", 'watch');
  if octet_length(name) not between 1 and 63 then
    raise exception 'The name "%" is not valid. Use 1 to 63 bytes, or leave it out.', name
      using errcode = 'invalid_parameter_value';
  end if;

  durable := durable is true or rows is true;
  -- Postgres copies the shared triggers to each new partition with the rights of whoever adds it.
  select rolname into unfit
  from pg_roles
  where durable and not has_function_privilege(oid, 'herald.log_change()', 'execute') and (
    rolname = current_user or oid = root.relowner and root.relkind = 'p' and herald.function_schema("table") is null
  );
  if found then
    raise exception 'A durable watch on % needs % to have the right to publish. As the owner of herald, run: %',
      "table", unfit, format('select herald.grant_publish(%L);', unfit) using errcode = 'insufficient_privilege';
  end if;
  operations := array(select distinct lower(btrim(op)) from unnest(coalesce(operations, known)) as op);
  if operations = '{}' or not operations <@ known then
    raise exception 'The operations % are not valid. Use one or more of %.', operations, known
      using errcode = 'invalid_parameter_value';
  end if;

  options := jsonb_build_object(
    'name', name,
    'channel', coalesce(channel, herald.default_channel("table", durable)),
    'columns', case when columns is not null then array(select unnest(columns)) end,
    'operations', array(select op from unnest(known) as op where op = any (operations)),
    'durable', durable,
    'rows', rows is true,
    'condition', condition,
    'alias', root.relname,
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
  perform herald.drop_unused_functions();
  return options ->> 'channel';
end
$$;

grant execute on function
  herald.check_owner, herald.check_columns, herald.check_condition, herald.check_rows, herald.build_watch,
  herald.send_reload, herald.reload, herald.unwatch, herald.watch
to public;
