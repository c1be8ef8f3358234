-- What herald.watch checks before it changes anything. Each error names the cause and the fix.

-- Raises unless this is a kind of table that can be watched.
create or replace function herald.check_table(root regclass) returns void
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  if not exists (
    select from pg_class
    where oid = root and relkind in ('r', 'p') and relpersistence <> 't' and relnamespace <> 'herald'::regnamespace
  ) then
    raise exception '% cannot be watched. Name a table of your own, and not a view, a foreign or a temporary table.',
      coalesce(root::text, 'NULL') using errcode = 'wrong_object_type';
  end if;
end
$$;

-- Raises unless the caller has the rights of the table's owner. `verb` is what the caller wants to do.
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

-- Raises unless the caller can give a function to the table's owner. From PostgreSQL 16, having its rights is not enough.
create or replace function herald.check_right_to_compile(root regclass) returns void
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  owner regrole := (select relowner from pg_class where oid = root);
begin
  if current_setting('server_version_num')::integer >= 160000 and herald.function_schema(root) is not null then
    if not pg_has_role(owner, 'set') then
      raise exception 'A watch on % runs as %, which % may not become. Connect as that role, or run: %', root, owner, current_user,
        format('grant %s to %I with set true;', owner, current_user) using errcode = 'insufficient_privilege';
    end if;
  end if;
end
$$;

-- Raises unless the caller may make a durable watch. Postgres copies the shared triggers to each new partition with
-- the rights of whoever adds it, so where they would serve a partitioned table, its owner needs the right too.
create or replace function herald.check_right_to_log(root regclass) returns void
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  lacking name;
begin
  select rolname into lacking
  from pg_roles, pg_class
  where pg_class.oid = root and not has_function_privilege(pg_roles.oid, 'herald.log_change()', 'execute')
    and (rolname = current_user or pg_roles.oid = relowner and relkind = 'p' and herald.function_schema(root) is null);
  if found then
    raise exception 'A durable watch on % needs % to have the right to publish. As the owner of herald, run: %',
      root, lacking, format('select herald.grant_publish(%L);', lacking) using errcode = 'insufficient_privilege';
  end if;
end
$$;

-- The operations that a caller named, each once, in lower case and in a fixed order. Null stands for all.
create or replace function herald.parse_operations(given text[]) returns text[]
language plpgsql immutable set search_path = pg_catalog, pg_temp as $$
declare
  known constant text[] := '{insert,update,delete,truncate}';
  named text[] := array(select distinct lower(btrim(op)) from unnest(coalesce(given, known)) as op);
begin
  if named = '{}' or not named <@ known then
    raise exception 'The operations % are not valid. Use one or more of %.', named, known
      using errcode = 'invalid_parameter_value';
  end if;
  return array(select op from unnest(known) as op where op = any (named));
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
create or replace function herald.check_condition(watch herald.watch_definition) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  query text := format('select (%s) from (select null::%s as item offset 0) sample limit 0',
    herald.condition_sql(watch, '(sample.item)'), watch.root);
begin
  perform set_config('search_path', herald.search_path(watch), true);
  execute query;
exception when others then
  raise exception 'The condition "%" is not valid: %.', watch.condition, sqlerrm
    using errcode = sqlstate, hint = 'Write it as in a WHERE clause on the table, without new. or old.';
end
$$;

do $$
begin
  execute 'alter function herald.check_condition ' || herald.fixed_settings(false, true);
end
$$;

-- The other watches with rows that can name one of this watch's channels.
create or replace function herald.rival_watches(watch herald.watch_definition) returns setof herald.watch_definition
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  own_template text := herald.template(watch);
  start text := split_part(own_template, '{', 1);
  permit record;
  other herald.watch_definition;
begin
  for permit in
    select distinct root, prefix, template from herald.watch_permits
    where starts_with(template, start) or starts_with(start, split_part(template, '{', 1))
  loop
    continue when not herald.templates_overlap(own_template, permit.template);
    other := herald.watch_with_prefix(permit.root, permit.prefix);
    if other.rows and (other.root, other.name) is distinct from (watch.root, watch.name) then
      return next other;
    end if;
  end loop;
end
$$;

-- Raises unless the watch can have rows. A rival whose table has lost its name to another is about to be removed.
create or replace function herald.check_rows(watch herald.watch_definition) returns void
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  template text := herald.template(watch);
  home regnamespace := herald.function_schema(watch.root);
  problem text;
begin
  problem := coalesce(
    (select cause || ' ' || fix from herald.rows_obstacles(watch) limit 1),
    case
      when cardinality(watch.operations) < 4 then 'Rows need every change. Leave "operations" out.'
      when octet_length(regexp_replace(template, '[{][0-9]+[}]', herald.digest(''), 'g')) > herald.max_channel_bytes(true)
        then format('Its channel must leave %s bytes for each column.', octet_length(herald.digest('')))
      when home is null and (herald.find_watch(watch.root, watch.name)).function is null
        then 'Its owner must be able to create a function. Grant it CREATE on the table''s schema.'
      when not has_schema_privilege(herald.schema_owner(), home, 'usage')
        then format('Run: grant usage on schema %s to %s;', home, herald.schema_owner())
    end,
    (
      select format('The watch on %s with the channel "%s" can name the same channel. Give one of them another.',
        (other).root, (other).channel)
      from (select herald.rival_watches(watch)) as rival (other)
      where not (herald.is_displaced(other) and pg_has_role((select relowner from pg_class where oid = (other).root), 'usage'))
      limit 1
    ),
    herald.rival_query(herald.template(watch))
  );
  if problem is not null then
    raise exception '% cannot be watched with rows. %', watch.root, problem using errcode = 'invalid_parameter_value';
  end if;
end
$$;

grant execute on function
  herald.check_table, herald.check_owner, herald.check_right_to_log, herald.parse_operations, herald.check_columns,
  herald.check_condition, herald.check_right_to_compile, herald.rival_watches, herald.check_rows
to public;
