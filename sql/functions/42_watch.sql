-- Starting, stopping and listing watches. These run with the caller's rights, so it takes a table's owner.

-- Stops reporting a table's changes, and tells whether it was watched.
create or replace function herald.unwatch("table" regclass) returns boolean
language plpgsql set search_path = pg_catalog, pg_temp set client_min_messages = warning as $$
declare
  own record;
  watched boolean := false;
begin
  if "table" is null then
    raise exception 'Name the table to unwatch.' using errcode = 'null_value_not_allowed';
  end if;
  -- This takes in detached partitions, but not a restored copy of the table, which has the same prefix.
  for own in
    select t.relation, t.name
    from herald.watch_triggers root
    join herald.watch_triggers t using (prefix)
    where root.relation = "table" and root.on_root and not t.cloned
      and coalesce(herald.watched_table(root.watch, t.relation), "table") = "table"
    group by 1, 2
    order by t.relation <> "table", 1, 2
  loop
    watched := true;
    continue when not pg_has_role((select relowner from pg_class where oid = own.relation), 'usage')
      and own.relation not in (select herald.family("table"));
    execute format('drop trigger if exists %I on %s', own.name, own.relation);
  end loop;
  return watched;
end
$$;

-- Splits 'orders.{tenant_id}' into 'orders.{1}' and its columns, or raises.
create or replace function herald.parse_channel(channel text, durable boolean, out template text, out names text[])
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  placeholder constant text := '\{([^{}]+)\}';
  max_bytes integer := herald.max_channel_bytes(durable);
  texts text[] := regexp_split_to_array(channel, placeholder);
  rule text;
begin
  names := array(select hit[1] from regexp_matches(channel, placeholder, 'g') as hit);
  template := texts[1];
  for i in 1 .. cardinality(names) loop
    template := template || '{' || i || '}' || texts[i + 1];
  end loop;

  rule := case
    when channel = '' then 'a name that is not empty'
    when array_to_string(texts, '') ~ '[{}]' then 'braces only around a column''s name, as in orders.{tenant_id}'
    when template ~ '\}[^.]*\{' then 'a dot between two columns, or two rows could share a channel by chance'
    when octet_length(regexp_replace(template, placeholder, '%null', 'g')) > max_bytes
      then format('at most %s bytes', max_bytes)
    when names <> '{}' and octet_length(texts[1] || herald.digest('')) > max_bytes
      then format('at most %s bytes before the first column', max_bytes - octet_length(herald.digest('')))
  end;
  if rule is not null then
    raise exception 'The channel "%" is not valid. Use %.', channel, rule using errcode = 'invalid_parameter_value';
  end if;
end
$$;

-- The channel that a template gives for these values, escaped and shortened just as a watch does it.
create or replace function herald.channel(template text, parts text[], durable boolean default false) returns text
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  parsed record := herald.parse_channel(template, durable);
begin
  if cardinality(parsed.names) is distinct from cardinality(parts) then
    raise exception 'The channel "%" takes % values. Give one for each column.', template, cardinality(parsed.names)
      using errcode = 'invalid_parameter_value';
  end if;
  return herald.fill_channel(parsed.template, array(select unnest(parts)), durable);
end
$$;

-- The table's name, with its schema unless that is public. One that is too long is cut, and ends in a digest.
create or replace function herald.default_channel(root regclass, durable boolean) returns text
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  names text[] := parse_ident(root::text);
  channel text := replace(replace(concat_ws('.', nullif(names[1], 'public'), names[2]), '{', '%7B'), '}', '%7D');
  ending text := herald.digest(channel);
begin
  if octet_length(channel) <= herald.max_channel_bytes(durable) then
    return channel;
  end if;
  while octet_length(channel || ending) > herald.max_channel_bytes(durable) loop
    channel := left(channel, -1);
  end loop;
  raise notice 'The name of % is too long for a channel, so its channel is "%".', root, channel || ending;
  return channel || ending;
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
  query text := replace(watch ->> 'conditionQuery', '($1).', '(sample.item).');
begin
  query := format('select (%s) from (select null::%s as item offset 0) sample limit 0', query, root);
  perform set_config('search_path', watch ->> 'searchPath', true);
  execute query;
exception when others then
  raise exception 'The condition "%" is not valid: %.', watch ->> 'condition', sqlerrm
    using errcode = sqlstate, hint = 'Write it as in a WHERE clause on the table, without new. or old.';
end
$$;

-- Reports a table's changes from now on, in place of any earlier watch on it, and gives the channel.
-- `search_path` is where the condition's names are looked up. Its default is worked out before the call.
create or replace function herald.watch(
  "table" regclass,
  channel text default null,
  columns text[] default null,
  operations text[] default '{insert,update,delete,truncate}',
  condition text default null,
  durable boolean default false,
  search_path name[] default current_schemas(false)
) returns text
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  known constant text[] := '{insert,update,delete,truncate}';
  root record;
  parsed record;
  unfit name;
  mentioned text[];
  watch jsonb;
begin
  select relname, relkind, relnamespace, relowner, relpersistence into root from pg_class where oid = "table";
  if not found or root.relkind not in ('r', 'p') or root.relpersistence = 't'
    or root.relnamespace = 'herald'::regnamespace
  then
    raise exception '% cannot be watched. Name a table of your own, and not a view, a foreign or a temporary table.',
      coalesce("table"::text, 'NULL') using errcode = 'wrong_object_type';
  elsif not pg_has_role(root.relowner, 'usage') then
    raise exception 'Only the owner of % can watch it. Use the role %.', "table", root.relowner::regrole
      using errcode = 'insufficient_privilege';
  end if;

  durable := coalesce(durable, false);
  -- Postgres copies the triggers to each new partition with the rights of whoever adds it.
  select rolname into unfit
  from pg_roles
  where durable and (rolname = current_user or oid = root.relowner and root.relkind = 'p')
    and not has_function_privilege(oid, 'herald.log_change()', 'execute');
  if found then
    raise exception 'A durable watch on % needs % to have the right to publish. As the owner of herald, run: %',
      "table", unfit, format('select herald.grant_publish(%L);', unfit) using errcode = 'insufficient_privilege';
  end if;
  operations := array(select distinct lower(btrim(op)) from unnest(coalesce(operations, known)) as op);
  if operations = '{}' or not operations <@ known then
    raise exception 'The operations % are not valid. Use one or more of %.', operations, known
      using errcode = 'invalid_parameter_value';
  end if;

  -- Two calls at once take turns here. It is the lock that creating a trigger would take anyway.
  execute format('lock table %s in share row exclusive mode', "table");
  channel := coalesce(channel, herald.default_channel("table", durable));
  parsed := herald.parse_channel(channel, durable);
  mentioned := array(
    select attname::text
    from pg_attribute
    where attrelid = "table" and attnum > 0 and not attisdropped and attgenerated <> 'v'
      and strpos(lower(condition), lower(replace(attname, '"', '""'))) > 0
  );
  perform herald.check_columns("table", parsed.names || columns);

  watch := jsonb_build_object(
    'version', 1,
    'prefix', '0_herald_' || left(encode(sha256(herald.origin("table")::bytea), 'hex'), 8) || '_',
    'channel', channel,
    'channelColumns', parsed.names,
    'columns', case when columns is not null then array(select unnest(columns)) end,
    'key', herald.key_columns("table"),
    'operations', array(select op from unnest(known) as op where op = any (operations)),
    'durable', durable,
    'origin', herald.origin("table"),
    'positions', (
      select jsonb_object_agg(attname, attnum)
      from pg_attribute
      where attrelid = "table" and attname = any (parsed.names || columns || mentioned)
    )
  );
  if condition is not null then
    watch := watch || jsonb_build_object(
      'condition', condition,
      'conditionColumns', mentioned,
      'alias', root.relname,
      'searchPath', concat_ws(', ', (
        select string_agg(quote_ident(name), ', ') from unnest(search_path) as name where name not like 'pg\_temp%'
      ), 'pg_temp')
    );
    watch := watch || jsonb_build_object('conditionQuery', herald.condition_query(watch, "table"));
    perform herald.check_condition(watch, "table");
  end if;

  perform herald.unwatch("table");
  perform herald.create_triggers(watch, "table", parsed.template);
  return channel;
end
$$;

-- What keeps a watch from working as it was asked to, or will after a restore.
create or replace function herald.watch_problems(watch jsonb, root regclass) returns setof text
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  return query
    select format('The trigger %I on %s is disabled.', name, relation)
    from herald.watch_triggers
    where prefix = watch_problems.watch ->> 'prefix' and not enabled and relation in (select herald.family(root));

  return query
    select format('%s joined later, so %s not reported.', member,
      case when relispartition then 'a truncate of it alone is' else 'its changes are' end)
    from herald.family(root) as member
    join pg_class on oid = member
    where (not relispartition or relkind <> 'f' and watch -> 'operations' ? 'truncate') and not exists (
      select from herald.watch_triggers
      where relation = member and prefix = watch_problems.watch ->> 'prefix' and not cloned
    );

  return query
    select distinct case
      when present is null then format('The column %I is gone.', name)
      else format('The column %I is now %I, which a dump would not remember.', name, present)
    end
    from unnest('{columns,channelColumns,conditionColumns}'::text[]) as list,
      rows from (
        jsonb_array_elements_text(coalesce(nullif(watch -> list, 'null'), '[]')),
        unnest(herald.current_names(watch, root, list))
      ) as named (name, present)
    where present is distinct from name;

  if not has_schema_privilege('public', 'herald', 'usage') then
    return next 'Writes by other roles fail until you run: select herald.reset_public_rights();';
  end if;
  if to_jsonb(herald.key_columns(root)) <> watch -> 'key' then
    return next 'The key has changed, which slows writes until the table is watched again.';
  end if;
end
$$;

-- One row for each watched table.
create or replace view herald.watches as
select
  nspname::text as schema,
  relname::text as "table",
  watch ->> 'channel' as channel,
  array_remove(herald.current_names(watch, relation, 'columns'), null) as columns,
  array(select jsonb_array_elements_text(watch -> 'operations')) as operations,
  watch ->> 'condition' as condition,
  (watch -> 'durable')::boolean as durable,
  not exists (
    select from herald.watch_triggers t
    where t.prefix = root.prefix and not t.enabled and t.relation in (select herald.family(root.relation))
  ) as enabled,
  array(select herald.watch_problems(watch, relation)) as problems
from (select distinct relation, prefix, watch from herald.watch_triggers where on_root) as root
join pg_class on pg_class.oid = relation
join pg_namespace on pg_namespace.oid = relnamespace;

grant select on herald.watches to public;
grant execute on function
  herald.watch, herald.unwatch, herald.channel, herald.parse_channel, herald.default_channel, herald.check_columns,
  herald.check_condition, herald.watch_problems
to public;
